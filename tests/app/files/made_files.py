"""Pulses with known photon numbers, in the layouts of instruments and of people's scripts.

Each layout writes its files into the current folder, and returns their names.
"""

import struct
from pathlib import Path

import h5py
import numpy as np
from scipy.io import savemat

TIMES_NS = 2.5 * np.arange(48) - 30
TIMES_S = TIMES_NS * 1e-9
STEP_MV = 9.0
LIST = "BOARD;CHANNEL;TIMETAG;ENERGY;ENERGYSHORT;FLAGS"


def heights_mv(rng, size, mean=1.4):
    n = rng.poisson(mean, size)
    return n, STEP_MV * rng.normal(n, 0.1)


def traces_mv(rng, size):
    n, time = rng.poisson(1.4, size), np.maximum(TIMES_NS, 0) / 9
    return n, STEP_MV * rng.normal(n[:, None] * time * np.exp(1 - time), 0.08)


def lines(*columns, gap=",", end=""):
    def text(cell):
        return cell if isinstance(cell, str) else f"{cell:.6g}"

    return "".join(gap.join(map(text, row)) + end + "\n" for row in zip(*columns, strict=True))


def write(name, content):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return [name]


def each(block, content, suffix="csv"):
    return [write(f"{k:03}.{suffix}", content(trace))[0] for k, trace in enumerate(block)]


def array(name, *unnamed, **named):
    (np.save if name.endswith(".npy") else np.savez)(name, *unnamed, **named)
    return [name]


def levels(block):
    """As a digitiser gives negative pulses."""
    return np.rint(8000 - 10 * block).astype("<u2")


def lecroy_text(block, gap=",", times=None):
    count, samples = block.shape
    head = f"LECROYWP804,4711,Waveform\nSegments,{count},SegmentSize,{samples}\n"
    head += "Segment,TrigTime,TimeSinceSegment1\n"
    head += "".join(f"#{k + 1},02-Mar-2021 10:00:00,{k * 1e-3:g}\n" for k in range(count))
    times = np.tile(TIMES_S, count) if times is None else times
    body = "".join(f"{t:.10e},{mv / 1e3:.6g}\n" for t, mv in zip(times, block.flat, strict=True))
    return (head + "Time,Ampl\n" + body).replace(",", gap)


def tektronix_beside(block, notes):
    notes = notes + [",,"] * (block.size - len(notes))
    return lines(notes, np.tile(TIMES_S, len(block)), block.ravel() / 1e3, end=",")


TDS = ["Record Length,4.8e+01,", "Sample Interval,2.5e-09,", ",,", "Vertical Units,V,"]
DPO = ['"Record Length",48,"Points"', '"Sample Interval",2.5e-9,s', '"FastFrame Count",200,Frames']


def tektronix_above(block):
    head = "Model,MSO54\nChannel,CH1\nWaveform Type,ANALOG\nSample Interval,2.5e-09\n"
    head += f"Record Length,48\nVertical Units,V\nFastFrame Count,{len(block)}\n\nTIME,CH1\n"
    return head + lines(2.5e-9 * np.arange(block.size), block.ravel() / 1e3)


def infiniium(block):
    count = len(block)
    head = "," + ",".join(["Channel 1"] * count) + "\n"
    settings = {"Revision": 0, "Type": "interpolation", "Points": 48, "XInc": 2.5e-9}
    settings |= {"XUnits": "Second", "YUnits": "Volt", "Time": "10:00:00", "Max Bandwidth": 4e9}
    head += "".join(f"{name}:" + f",{value}" * count + "\n" for name, value in settings.items())
    head += ",".join(["Time Tags (Channel 1),Channel 1"] * count) if count > 1 else "Data:,"
    return head + "\n" + lines(*(column for mv in block for column in (TIMES_S, mv / 1e3)))


def picoscope(mv, unit="mV"):
    scale = {"mV": 1, "V": 1e-3}[unit]
    cells = ["∞" if np.isinf(value) else value * scale for value in mv]
    return f"Time,Channel A\n(ns),({unit})\n\n" + lines(TIMES_NS, cells)


def wavedump_text(block):
    head = "Record Length: 48\nBoardID: 31\nChannel: 0\nEvent Number: {0}\nPattern: 0x0000\n"
    head += "Trigger Time Stamp: {0}125\nDC offset (DAC): 0x1999\n"
    return "".join(head.format(k) + lines(trace) for k, trace in enumerate(levels(block)))


def compass(block, headed=True):
    energies = 200 + 4 * block[:, 12:28].sum(axis=1)
    rows = (
        f"0;0;{k * 10**7};{energy:.0f};{energy / 2:.0f};0x4000;1;{';'.join(map(str, trace))}\n"
        for k, (energy, trace) in enumerate(zip(energies, levels(block), strict=True))
    )
    return (f"{LIST};PROBE_CODE;SAMPLES\n" if headed else "") + "".join(rows)


def trc(block, channel):
    """By LeCroy's template 2.3."""
    head = bytearray(b"WAVEDESC".ljust(346, b"\0"))
    struct.pack_into("<hhi", head, 32, 1, 1, 346)
    for place, number in {60: 2 * block.size, 116: block.size, 144: len(block)}.items():
        struct.pack_into("<i", head, place, number)
    struct.pack_into("<f", head, 156, 1e-5)
    struct.pack_into("<h", head, 344, channel - 1)
    return bytes(head) + np.rint(100 * block).astype("<i2").tobytes()


def isf(mv):
    head = ':WFMPRE:NR_PT 48;:WFMPRE:BYT_NR 2;BIT_NR 16;ENCDG BINARY;BN_FMT RI;BYT_OR MSB;WFID "Ch1'
    head += '";PT_FMT Y;YUNIT "V";YMULT 10.0000E-6;YOFF 500;YZERO 0.0E+0;:CURVE #296'
    return head.encode() + np.rint(500 + 100 * mv).astype(">i2").tobytes()


def hdf5(name, arrays, *, matlab=False):
    with h5py.File(name, "w", userblock_size=512 if matlab else 0) as file:
        for key, values in arrays.items():
            file[key] = np.atleast_2d(values).T if matlab else values
    if matlab:
        with Path(name).open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
    return [name]


def segments(block, channels=(1,)):
    name = "Waveforms/Channel {0}/Channel {0} Seg{1}Data"
    raw = np.rint(100 * block).astype("i2")
    return hdf5("s.h5", {name.format(c, k + 1): t for c in channels for k, t in enumerate(raw)})


def matlab_5(**arrays):
    savemat("t.mat", arrays)
    return ["t.mat"]


def table(block, top=None, side=None):
    columns = [*([] if side is None else [side]), *block.T]
    return write("t.csv", ("" if top is None else lines(*zip(top))) + lines(*columns))


def numbers(block):
    return np.arange(len(block))


TRACES = {
    "LeCroy sequence": lambda b: write("t.csv", lecroy_text(b)),
    "LeCroy sequence, spaces": lambda b: write("t.txt", lecroy_text(b, " ")),
    "LeCroy sequence, times go on": lambda b: write(
        "t.csv", lecroy_text(b, times=np.add.outer(1e-3 * numbers(b), TIMES_S).ravel())
    ),
    "LeCroy files": lambda b: each(b, lambda mv: lecroy_text(mv[None])),
    "LeCroy channel 6": lambda b: write("t.trc", trc(b, 6)),
    "Tektronix TDS files": lambda b: each(b, lambda mv: tektronix_beside(mv[None], TDS)),
    "Tektronix DPO frames": lambda b: write("t.csv", tektronix_beside(b, DPO)),
    "Tektronix MSO frames": lambda b: write("t.csv", tektronix_above(b)),
    "Tektronix isf": lambda b: each(b, isf, "isf"),
    "Keysight InfiniiVision": lambda b: each(
        b, lambda mv: "x-axis,1\nsecond,Volt\n" + lines(TIMES_S, mv / 1e3)
    ),
    "Keysight Infiniium files": lambda b: each(b, lambda mv: infiniium(mv[None])),
    "Keysight Infiniium segments": lambda b: write("t.csv", infiniium(b)),
    "Keysight HDF5": segments,
    "Rigol": lambda b: each(
        b,
        lambda mv: (
            "X,CH1,Start,Increment,\nSequence,Volt,-3e-08,2.5e-09\n"
            + lines(range(48), mv / 1e3, end=",")
        ),
    ),
    "PicoScope, German": lambda b: each(
        b, lambda mv: picoscope(mv).replace(",", ";").replace(".", ",").replace("Time", "Zeit")
    ),
    "WaveDump": lambda b: write("wave0.txt", wavedump_text(b)),
    "CoMPASS": lambda b: write("t.csv", compass(b)),
    "bare files": lambda b: each(b, lines),
    "files of levels against time": lambda b: each(levels(b), lambda t: lines(TIMES_NS, t)),
    "an array to a file": lambda b: [array(f"{k}.npy", t)[0] for k, t in enumerate(b)],
    "times and volts to a file": lambda b: [
        array(f"{k}.npz", time=TIMES_S, volts=t)[0] for k, t in enumerate(b)
    ],
    "a row for each sample": lambda b: write(
        "t.csv",
        "event,time,voltage\n"
        + lines(np.repeat(numbers(b), 48), np.tile(TIMES_NS, len(b)), b.ravel()),
    ),
    "times last": lambda b: each(b, lambda mv: "Channel A,Time\n" + lines(mv, TIMES_NS)),
    "empty lines between": lambda b: write("t.txt", "\n".join(map(lines, b))),
    "times on top": lambda b: table(b, top=TIMES_NS),
    "numbered rows": lambda b: table(b, side=numbers(b)),
    "stamped rows": lambda b: table(b, side=np.cumsum(1 + b[:, 0] ** 2)),
    "times on top, numbered": lambda b: table(b, ["", *TIMES_NS], numbers(b)),
    "times on top, a word in the corner": lambda b: table(b, ["trace", *TIMES_NS], numbers(b) + 1),
    "headed samples": lambda b: table(b, ["time", *(f"s{i}" for i in range(48))], numbers(b) / 10),
    "columns against time": lambda b: table(b.T, side=TIMES_S),
    "columns against numbers": lambda b: table(b.T, side=range(48)),
    "headed columns of levels": lambda b: table(
        levels(b).T, ["Time (ns)", *(f"trace {k}" for k in numbers(b))], TIMES_NS
    ),
    "array with times on top": lambda b: array("t.npy", np.vstack([TIMES_NS, b])),
    "array, numbered": lambda b: array("t.npy", np.column_stack([numbers(b), b])),
    "array, turned": lambda b: array("t.npy", b.T),
    "MATLAB 7.3": lambda b: hdf5("t.mat", {"traces": b, "t": TIMES_S}, matlab=True),
    "MATLAB 7.3, in columns": lambda b: hdf5("t.mat", {"traces": b.T}, matlab=True),
    "MATLAB 5 with times": lambda b: matlab_5(t=TIMES_S, traces=b),
}
