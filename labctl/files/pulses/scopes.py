"""The binary files of oscilloscopes. Only one file's traces are in memory at a time."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from labctl.analysis.classes.traces import Chunk
from labctl.errors import InputError
from labctl.files.formats import ISF_MARK, LECROY_MARK, WFM_MARK
from labctl.files.pulses.contents import FEWEST_SAMPLES, Traces
from labctl.files.pulses.units import unit_named
from labctl.files.text import read_bytes

Reader = Callable[[Path], tuple[Chunk, str]]
"""Gives [trace, sample] and their unit."""

# Places in LeCroy's template 2.3: SUBARRAY_COUNT, VERTUNIT, and PROCESSING_DONE to WAVE_SOURCE.
_SEGMENTS, _UNIT, _DISPLAY = 144, 196, range(318, 346)


def scope_reader(start: bytes) -> Reader | None:
    readers = {LECROY_MARK: _lecroy, WFM_MARK: _tektronix_wfm, ISF_MARK: _tektronix_isf}
    return next((reader for mark, reader in readers.items() if re.match(mark, start)), None)


def read_scope(path: Path, reader: Reader) -> Traces:
    traces, unit = reader(path)
    count, samples = traces.shape
    if samples < FEWEST_SAMPLES:
        raise InputError(f"{path.name} has no samples. Save it again with its data.")
    return Traces(count, samples, lambda: iter([reader(path)[0]]), from_scope=True, unit=unit)


def _unreadable(path: Path, maker: str, error: Exception) -> InputError:
    return InputError(
        f"{path.name} is damaged, cut off, or a kind of {maker} file that labctl cannot read "
        f"({str(error)[:100]}). Save it again, as CSV if this happens again."
    )


def _lecroy(path: Path) -> tuple[Chunk, str]:
    """One trace, or the segments of a sequence."""
    from lecroyparser import ScopeData

    data = bytearray(read_bytes(path))
    start = data.index(b"WAVEDESC")
    # lecroyparser fails on settings that it has no name for, such as channel 6. None matters here.
    data[start + _DISPLAY.start : start + _DISPLAY.stop] = bytes(len(_DISPLAY))
    try:
        scope = ScopeData(data=bytes(data))
        traces = np.reshape(scope.y, (max(int(scope.parseInt32(_SEGMENTS)), 1), -1))
        return traces, unit_named(scope.parseString(_UNIT))
    except (ValueError, IndexError, TypeError) as error:
        raise _unreadable(path, "LeCroy", error) from None


def _tektronix_wfm(path: Path) -> tuple[Chunk, str]:
    """One trace, or those of a FastFrame acquisition without their summary."""
    try:
        from tm_data_types import read_file
    except ImportError:
        raise InputError(
            f"{path.name} is a Tektronix waveform. Install its maker's library with `pip install "
            "tm_data_types`, or save it as CSV."
        ) from None
    try:
        waveform = read_file(str(path))
        if waveform.is_fastframe:
            traces = [frame for _, frame in waveform.iter_frame_arrays()]
        else:
            traces = [waveform.normalized_vertical_values]
        unit = waveform.y_axis_units
        return np.array(traces, float), unit_named(
            unit.decode() if isinstance(unit, bytes) else unit
        )
    except Exception as error:  # the library lets through whatever its parser raises
        raise _unreadable(path, "Tektronix", error) from None


def _tektronix_isf(path: Path) -> tuple[Chunk, str]:
    """The oscilloscope's reply to WAVFrm?: its settings as text, then a block of samples."""
    data = read_bytes(path)
    try:
        if not (curve := re.search(rb":CURVE? #([1-9])", data)):
            raise ValueError("it has no binary curve")
        text = data[: curve.start()].decode("ascii", "replace")

        def setting(short_name: str) -> str:
            if not (found := re.search(rf'[:;]{short_name}\w* "?([^;"]*)', text)):
                raise ValueError(f"it has no setting {short_name}")
            return found[1]

        if setting("PT_F") != "Y":
            raise ValueError("it is an envelope")
        order = ">" if setting("BYT_O") == "MSB" else "<"
        kind = {"RI": "i", "RP": "u", "FP": "f"}[setting("BN_F")]
        dtype = np.dtype(order + kind + setting("BYT_N"))
        first = curve.end() + int(curve[1])
        count = int(data[curve.end() : first]) // dtype.itemsize
        if b":CURV" in data[first + count * dtype.itemsize :]:
            raise ValueError("it has several curves")
        levels = np.frombuffer(data, dtype, count, first) - float(setting("YOF"))
        trace = levels * float(setting("YMU")) + float(setting("YZE"))
        return trace[None], unit_named(setting("YUN"))
    except (ValueError, KeyError, TypeError) as error:
        raise _unreadable(path, "Tektronix", error) from None
