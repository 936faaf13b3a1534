"""A PicoQuant PTU file, streamed into histograms and figures."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from labctl.errors import InputError
from labctl.files.imports.ptu_records import Block, Header, blocks, read_header
from labctl.files.imports.tags import (
    USUAL_BIN_PS,
    DelayHistograms,
    Listener,
    Photons,
    Reading,
    bin_centres,
    falls_short,
    smallest_gap,
    unbinned,
)
from labctl.results import Notice, duration
from labctl.runs.imported import GAP_RECORDS, Acquisition, Integers

# With so many, the last comes within about 1e-4 of the end.
_ENOUGH_PHOTONS = 10_000


class _Decoder:
    """Finds each photon's pulse and delay. Blocks must come in their order."""

    def __init__(self, header: Header, bin_ps: float | None, sync_channel: int | None) -> None:
        self.layout = layout = header.layout
        self.inputs = layout.special_from >> layout.key_shift
        self.sync_key = layout.sync_key if sync_channel is None else sync_channel
        self._bin_ticks = max(round((bin_ps or USUAL_BIN_PS) / header.tick_ps), 1)
        self.bin_ps = header.delay_ps or self._bin_ticks * header.tick_ps
        self.syncs, self._latest_sync = 0, -(2**62)
        if sync_channel is not None and (layout.is_t3 or not 0 <= sync_channel < self.inputs):
            raise InputError(
                f"--sync-channel names the input of a T2 file that had the sync, from 0 to "
                f"{self.inputs - 1}. It does not fit {header.path.name}."
            )

    def finds_sync(self, block: Block) -> bool:
        return self.sync_key is not None and bool((block.keys == self.sync_key).any())

    def where_photons(self, block: Block) -> Integers:
        is_photon = block.raw < self.layout.special_from
        if self.sync_key is not None and self.sync_key < self.inputs:
            is_photon &= block.keys != self.sync_key
        return np.flatnonzero(is_photon)

    def photons(self, block: Block) -> Photons:
        layout = self.layout
        if layout.is_t3:
            places = self.where_photons(block)
            delays = (block.raw.take(places) & (1 << layout.key_shift) - 1) >> layout.time_bits
            rows = block.keys.take(places).astype(np.int64) - layout.first_key
            return Photons(rows, block.times(places), delays.astype(np.int64))
        return self.after_syncs(block)[0]

    def after_syncs(self, block: Block) -> tuple[Photons, Integers]:
        """For T2, where most records are syncs. Also gives the keys of those that are not."""
        layout, field = self.layout, (1 << self.layout.time_bits) - 1
        places = np.flatnonzero(block.keys != self.sync_key)
        others = Block(block.raw.take(places), layout, block.base)
        # A sync matters only if it stands just before another record, or ends the block.
        before = np.append(block.raw.take(places - 1, mode="clip"), block.raw[-1])
        sync_times = others.wrapped + (before & field)
        sync_times[before >> layout.key_shift != self.sync_key] = self._latest_sync
        np.maximum.accumulate(sync_times, out=sync_times)
        delays = others.wrapped[:-1] - sync_times[:-1]
        delays += others.raw & field
        keys, lit = others.keys.astype(np.int64), np.flatnonzero(others.keys < self.inputs)
        pulses = places.take(lit) - lit + self.syncs
        self.syncs += len(block.raw) - len(places)
        self._latest_sync = int(sync_times[-1])
        return Photons(keys.take(lit), pulses, delays.take(lit) // self._bin_ticks), keys


def read_ptu(
    path: Path, listener: Listener, *, bin_ps: float | None = None, sync_channel: int | None = None
) -> Reading:
    """`bin_ps` is for T2: a T3 file keeps the bins of its instrument."""
    header = read_header(path)
    acquisition, end_ticks = _scan(header, _Decoder(header, bin_ps, sync_channel), listener)
    warnings = _contradictions(header, acquisition, end_ticks)
    if acquisition.syncs:
        pulses = acquisition.syncs
        acquisition = replace(acquisition, pulses=pulses, pulses_seen=pulses)
    elif header.layout.is_t3:
        seen = (acquisition.last_photon or 0) + 1
        stated = round((header.duration_s or 0) * 1e12 / header.tick_ps)
        # The count of syncs ends with the last record, and the header's length is in whole ms.
        agree = 0 <= stated - seen <= stated * 20 / max(int(acquisition.totals.sum()), 1)
        pulses = stated if agree else max(seen, end_ticks)
        acquisition = replace(acquisition, pulses=None if warnings else pulses, pulses_seen=seen)
        if acquisition.pulses and not stated and acquisition.totals.sum() < _ENOUGH_PHOTONS:
            message = (
                f"{path.name} gives no duration, and has few photons. Its pulses are counted up to "
                "its last record, which may be too few. Give --duration-s."
            )
            warnings.append(Notice("assumed_pulses", message))

    def stream() -> Iterator[Photons]:
        return map(_Decoder(header, bin_ps, sync_channel).photons, blocks(header, listener))

    streams = [] if acquisition.histograms is None else [stream]
    warnings += unbinned(acquisition)
    return Reading(acquisition, tuple(warnings), streams, lists_idle_channels=False)


def _scan(header: Header, decoder: _Decoder, listener: Listener) -> tuple[Acquisition, int]:
    """Also gives the time of the last record. Only the first and last blocks are fully decoded."""
    layout, delays = header.layout, DelayHistograms()
    # [key, delay], with one column in T2
    table = np.zeros((1 << 32 - layout.key_shift, 1 << layout.key_shift - layout.time_bits), "i8")
    overflows, done, first, last_lit = 0, 0, None, None
    gaps, latest = np.full(decoder.inputs, -1), np.full(decoder.inputs, -1)
    for block in blocks(header, listener):
        overflows += len(block.overflows)
        if not layout.is_t3 and (decoder.syncs or decoder.finds_sync(block)):
            photons, cells = decoder.after_syncs(block)
            delays.add(photons.row, photons.delay)
        else:
            cells = (block.raw >> layout.time_bits).astype(np.int64)
            if not layout.is_t3 and done < GAP_RECORDS:
                _narrow_gaps(block, decoder.where_photons(block), gaps, latest)
        np.add.at(table.reshape(-1), cells, 1)
        if _has_photon(block, decoder):
            last_lit = block
            first = int(block.times(decoder.where_photons(block))[0]) if first is None else first
        done += len(block.raw)

    totals, syncs = table.sum(axis=1), decoder.syncs
    if totals[: layout.first_key].any():
        raise InputError(
            f"{header.path.name} is damaged: it has photons on no input. Copy it again."
        )
    lit = np.flatnonzero(totals[: decoder.inputs])
    rows = slice(layout.first_key, int(lit.max(initial=layout.first_key)) + 1)
    count = rows.stop - rows.start
    histograms = delays.counts(count) if syncs else None
    if layout.is_t3:
        bins = int(np.flatnonzero(table[rows].any(axis=0)).max(initial=0)) + 1
        histograms = table[rows, :bins].copy()
    last = int(last_lit.times(decoder.where_photons(last_lit))[-1]) if last_lit else None
    first, last = (
        ticks if ticks is None or layout.is_t3 else _picoseconds(ticks, header)
        for ticks in (first, last)
    )
    gaps_ps = np.array([-1 if gap < 0 else _picoseconds(int(gap), header) for gap in gaps[rows]])
    acquisition = Acquisition(
        files=(header.path.name,),
        kind=f"PTU, {header.instrument}, {'T3' if layout.is_t3 else 'T2'}",
        channels=tuple(map(str, range(count))),
        totals=totals[rows],
        histograms=histograms,
        time_ps=None if histograms is None else bin_centres(histograms, decoder.bin_ps),
        bin_ps=None if histograms is None else decoder.bin_ps,
        duration_s=header.duration_s,
        rate_hz=header.rate_hz,
        records=header.records,
        overflows=overflows,
        markers=header.records - overflows - syncs - int(totals[rows].sum()),
        syncs=None if layout.is_t3 else syncs,
        first_photon=first,
        last_photon=last,
        photon_unit="sync counts" if layout.is_t3 else "ps",
        smallest_gaps_ps=gaps_ps if histograms is None else None,
    )
    return acquisition, block.end


def _has_photon(block: Block, decoder: _Decoder) -> bool:
    end = Block(block.raw[-256:], block.layout, 0)  # nearly always settles it
    return bool(decoder.where_photons(end).size or decoder.where_photons(block).size)


def _narrow_gaps(block: Block, places: Integers, gaps: Integers, latest: Integers) -> None:
    keys, times = block.keys[places], block.times(places)
    for key in np.flatnonzero(np.bincount(keys)):
        own = np.concatenate([latest[key : key + 1], times.compress(keys == key)])
        gap = smallest_gap(own[own >= 0])
        gaps[key], latest[key] = gap if gaps[key] < 0 else min(gap, gaps[key]), own[-1]


def _picoseconds(ticks: int, header: Header) -> int:
    # A float would round the times of a long measurement.
    whole = header.tick_ps.is_integer()
    return min(ticks * int(header.tick_ps) if whole else round(ticks * header.tick_ps), 2**63 - 1)


def _contradictions(header: Header, acquisition: Acquisition, end_ticks: int) -> list[Notice]:
    signs, photons = [], int(acquisition.totals.sum())
    span_s, stated_s = end_ticks * header.tick_ps / 1e12, header.duration_s
    if header.stated_records != header.stored_records:
        signs.append(
            f"it has {header.stored_records:,} records, not {header.stated_records:,}, and "
            f"{header.records:,} were read"
        )
    events = photons + (acquisition.syncs or 0)
    if stated_s and (span_s > 1.01 * stated_s + 1e-3 or falls_short(span_s, stated_s, events)):
        signs.append(f"its records span {duration(span_s)}, not {duration(stated_s)}")
    if header.layout.is_t3 and acquisition.histograms is not None:
        beyond = acquisition.histograms[:, int(1.02 * header.tick_ps / header.delay_ps) + 2 :]
        if beyond.sum() > photons / 1000:
            reach_ns = acquisition.histograms.shape[1] * header.delay_ps / 1000
            signs.append(
                f"its delays reach {reach_ns:.0f} ns, with a sync period of "
                f"{header.tick_ps / 1000:.3g} ns"
            )
    message = (
        f"{header.path.name} contradicts its own header: {'; '.join(signs)}. Do not trust its "
        "rates or its number of pulses."
    )
    return [Notice("header_contradicted", message)] if signs else []
