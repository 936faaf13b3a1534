"""Telling a file's format by its first bytes, so that one labctl cannot use is named."""

import re
from pathlib import Path

import h5py

from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.runs.layout import DAMAGE, FORMAT, MARK, plain_value
from labctl.runs.run import SUFFIXES

PTU_MARK = b"PQTTTR\0\0"
LECROY_MARK = rb"(?s).{0,42}WAVEDESC"
WFM_MARK = rb"(\x0f\x0f|\xf0\xf0):WFM#00\d"
ISF_MARK = rb":WFM(P|PRE|O|OUTPRE):"
_CLASSIFY = "`labctl classify` reads its traces."
_AS_TEXT = "Export its data as text with the program that wrote it."
_IMPORT = "`labctl import` makes a run of it, which every command takes."
# A pattern for the start of the file, or a suffix; what the file is; and the way out.
_KNOWN: tuple[tuple[bytes | tuple[str, ...], str, str], ...] = (
    (PTU_MARK, "a PicoQuant PTU file of time tags, not a table", _IMPORT),
    (rb"PQHISTO", "a PicoQuant PHU file, not a PTU file or a table", _AS_TEXT),
    (rb"PQ[A-Z]{4,6}\0", "a PicoQuant result or settings file", _AS_TEXT),
    (rb"(Pico|Hydra|Time)Harp[ \d]*\0", "in one of PicoQuant's older binary formats", _AS_TEXT),
    (rb"(?s).{0,60}\0.{0,60}\*IDENTIFICATION", "a Becker & Hickl SDT or SET file", _AS_TEXT),
    (LECROY_MARK, "a LeCroy waveform, not a table", _CLASSIFY),
    (WFM_MARK, "a Tektronix waveform, not a table", _CLASSIFY),
    (ISF_MARK, "a Tektronix waveform, not a table", _CLASSIFY),
    (rb"(?s)AG\d\d.{0,7}\0", "a Keysight binary waveform", "Save it as CSV or HDF5 instead."),
    (rb"(?s)RG\d\d.{0,7}\0", "a Rigol binary waveform", "Save it as CSV instead."),
    (rb"\$SPEC_ID:", "an ORTEC spectrum", "Save the column of counts under $DATA: by itself."),
    (rb"root\0", "a ROOT file", "Read it with uproot, and save its arrays as .npz."),
    (rb"CDF[\x01\x02\x05]", "a classic NetCDF file", "Save it as NetCDF-4 or CSV."),
    (rb"(?s)[\xe0-\xef]\xca.\0.\0", "a binary list of CAEN's CoMPASS", "Save the list as CSV."),
    (rb"\xd0\xcf\x11\xe0", "an old or locked Excel file", "Save it as plain .xlsx or CSV."),
    (rb"(?s)PK.{28}mimetypeapplication/vnd.oasis", "an OpenDocument file", "Save it as .xlsx."),
    (rb"\x80[\x02-\x05]", "a Python pickle, which could run code", "Save it with numpy.savez."),
    (rb"# Created by Octave", "in Octave's own format", "Save it with `save -v7`."),
    (rb"TDSm", "a LabVIEW TDMS file", _AS_TEXT),
    (rb"CPYU?A ", "an Origin project", _AS_TEXT),
    (rb"PAR1\x15", "a Parquet file", "Save it as CSV."),
    (rb"SQLite format 3\0", "an SQLite database", "Save its table as CSV."),
    (rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a", "a compressed archive", "Unpack it."),
    (rb"%PDF-|\x89PNG|\xff\xd8\xff", "a picture or a PDF", "Give the numbers behind it."),
    ((".ttbin",), "a Swabian file of time tags", "Replay it there, and export a histogram."),
    ((".spc", ".sdt"), "a Becker & Hickl binary file", _AS_TEXT),
    ((".psdata",), "a PicoScope file", "Save it as CSV in PicoScope."),
    ((".wfm",), "an oscilloscope's own waveform file", "Save it as CSV instead."),
    ((".bin",), "binary", f"If it holds ID900 timestamps, {_IMPORT} If not: {_AS_TEXT}"),
)


def is_run(path: StrPath) -> bool:
    """Also for a run that is missing or damaged, so that its own reader says what is wrong."""
    if not begins_with(path, MARK):
        return Path(path).suffix.lower() in SUFFIXES
    try:
        with Path(path).open("rb") as source, h5py.File(source, "r") as file:
            return bool(plain_value(file.attrs.get("format")) == FORMAT)
    except DAMAGE:
        return True


def begins_with(path: StrPath, mark: bytes) -> bool:
    return _start(Path(path)).startswith(mark)


def refuse_known(path: StrPath) -> None:
    """Raises if the file is in a format that is no table, however long it is."""
    start, path = _start(Path(path)), Path(path)
    for sign, what, advice in _KNOWN:
        if isinstance(sign, bytes):
            fits = bool(re.match(sign, start))
        else:
            fits = path.suffix.lower() in sign and b"\0" in start
        if fits:
            raise InputError(f"{path.name} is {what}. {advice}")


def _start(path: Path) -> bytes:
    """Empty for what cannot be read twice, or at all: whoever reads it in full says why."""
    try:
        if path.is_file():
            with path.open("rb") as file:
                return file.read(256)
    except OSError:
        pass
    return b""
