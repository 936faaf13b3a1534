"""Which arrays of an .npy, .npz or HDF5 file are the pulses."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from labctl.detector import Array
from labctl.errors import InputError
from labctl.files.evidence import is_axis, is_counts
from labctl.files.pulses.blocks import read_block
from labctl.files.pulses.contents import FEWEST_SAMPLES, Choice, Content, Series, Values
from labctl.files.pulses.series import as_kind
from labctl.files.pulses.stored import Listing, Stored, stacked, stored_arrays
from labctl.files.pulses.units import unit_in
from labctl.files.screen import OVERLOAD, refuse_channels
from labctl.files.tables import headings
from labctl.files.tables.numbers import parse


class _Arrays:
    def __init__(self, file: str, arrays: dict[str, Stored]) -> None:
        self.file, self.stored = file, arrays

    def listing(self) -> str:
        return ", ".join(f"{name} {a.shape}" for name, a in list(self.stored.items())[:30])

    def named(self, name: str, flag: str) -> str:
        found = [key for key in self.stored if f"/{key}".endswith(f"/{name.lstrip('/')}")]
        if name not in self.stored and len(found) != 1:
            raise InputError(
                f"{flag}: {self.file} has no one array {name!r}. It has {self.listing()}."
            )
        return name if name in self.stored else found[0]

    def vector(self, name: str, length: int | None = None) -> Array:
        shape = self.stored[name].shape
        if shape != (length or shape[0],):
            wanted = f"{length:,} long" if length else "one row of numbers"
            raise InputError(f"{name} in {self.file} is not {wanted}. It has {self.listing()}.")
        return self.stored[name].whole()

    def keep_where(self, name: str, value: str) -> None:
        numbers = self.vector(name := self.named(name, "--where"))
        if not (kept := numbers == parse(value, "point")).any():
            raise InputError(f"--where: {name} in {self.file} is never {value}.")
        del self.stored[name]
        for key, array in self.stored.items():
            if array.shape[0] == len(kept):
                self.stored[key] = array.only(kept)

    def require_one_channel(self, used: list[str | None]) -> None:
        for name, array in self.stored.items():
            is_named = headings.names_channels(name.rpartition("/")[2])
            if is_named and name not in used and len(array.shape) == 1 < len(self.stored):
                channels = [f"{number:g}" for number in np.unique(array.whole())]
                refuse_channels(channels, name, self.file, array.shape[0])

    def axes(self, names: list[str]) -> list[str]:
        vectors = [name for name in names if len(self.stored[name].shape) == 1]
        return [name for name in vectors if is_axis(self.vector(name))]


def read_arrays(path: Path, listed: Listing, choice: Choice) -> Content | Series:
    arrays = _Arrays(path.name, stacked(stored_arrays(path, listed)))
    if not arrays.stored:
        raise InputError(
            f"{path.name} holds no array of numbers. labctl never unpickles: save traces of one "
            "length as a plain array."
        )
    if choice.table.where:
        arrays.keep_where(*choice.table.condition())
    mu_name = arrays.named(choice.mu_column, "--mu-column") if choice.mu_column else None
    counts_name = arrays.named(choice.counts, "--counts") if choice.counts else None
    names = [arrays.named(name, "--value") for name in choice.value]
    arrays.require_one_channel([*names, counts_name])
    rest = [name for name in arrays.stored if name not in (mu_name, counts_name)]
    if counts_name:
        if mu_name or len(names) > 1:
            raise InputError(
                f"labctl takes one histogram from {path.name}. Name its bins with --value and its "
                "counts with --counts, and give its μ with --mu."
            )
        axes = names or (rest if len(rest) == 1 else arrays.axes(rest))
        if rest and not axes:
            raise InputError(f"{path.name} has {arrays.listing()}. Name the bins with --value.")
        return as_kind(_series(arrays, counts_name, axes), "histogram", path.name)

    names, axes = (names, []) if names else _only_choice(arrays, rest)
    length, *others = shape = arrays.stored[names[0]].shape
    mu = arrays.vector(mu_name, length) if mu_name else None
    if mu is not None and not np.all((mu >= 0) & (mu < OVERLOAD)):
        raise InputError(f"{mu_name} in {path.name} is negative or no number. Correct it.")
    if not others and len(names) == 1 and mu is None:
        return _series(arrays, names[0], axes)
    if not others and choice.holds in (None, "values"):
        values = np.transpose([arrays.vector(name, length) for name in names])
        return Values(names, values, mu, "" if names[1:] else unit_in(names[0]))
    if len(names) == len(others) == 1 and 2 in shape and (others == [2] or mu is None):
        pairs = arrays.stored[names[0]].whole()
        pairs = pairs if others == [2] else pairs.T
        if mu is None and is_axis(pairs[:, 0]):
            return Series("", pairs[:, 1], axis=pairs[:, 0])
        if choice.holds in (None, "values"):
            return Values(["first", "second"], pairs, mu)
    if len(names) == len(others) == 1 and choice.holds == "values":
        each_mu = None if mu is None else np.repeat(mu, others[0])
        values = arrays.stored[names[0]].whole().reshape(-1, 1)
        return Values(names, values, each_mu, unit_in(names[0]))
    if len(names) > 1 or len(others) != 1 or others[0] < FEWEST_SAMPLES:
        raise InputError(
            f"{names[0]} in {path.name} has the shape {shape}. labctl takes one or two values or "
            "a trace for each pulse, or one histogram to a file, with its --counts and --mu."
        )
    return read_block(arrays.stored[names[0]], path.name, choice.holds, mu)


def _only_choice(arrays: _Arrays, names: list[str]) -> tuple[list[str], list[str]]:
    """The one array that can be the pulses, and those that can be its axis."""
    blocks = [name for name in names if min((*arrays.stored[name].shape, 0)[:2]) > 2]
    names = blocks or [name for name in names if arrays.stored[name].shape != (1,)] or names
    axes = arrays.axes(names) if len(names) > 1 else []
    names = [name for name in names if name not in axes]
    if len(names) != 1:
        raise InputError(
            f"{arrays.file} has the arrays {arrays.listing()}. Name the pulses with --value, or a "
            "histogram's counts with --counts."
        )
    lengths = (length := arrays.stored[names[0]].shape[0]), length + 1
    return names, [axis for axis in axes if arrays.stored[axis].shape[0] in lengths]


def _series(arrays: _Arrays, name: str, axes: list[str]) -> Series:
    series = Series(name, arrays.vector(name), unit_in(name))
    if not axes:
        return series
    length = len(series.numbers)
    edges = [axis for axis in axes if arrays.stored[axis].shape == (length + 1,)]
    if edges:  # as numpy.histogram gives them
        axis_name, bounds = edges[0], arrays.vector(edges[0])
        axis = (bounds[1:] + bounds[:-1]) / 2
    else:
        axis_name, axis = axes[0], arrays.vector(axes[0], length)
    counted = is_counts(series.numbers) and (edges or headings.quantity(name) == "rate")
    return replace(
        series,
        axis=axis,
        axis_name=axis_name,
        axis_unit=unit_in(axis_name),
        suggests="histogram" if counted else None,
    )
