"""Histograms as instruments and scripts save them.

The makers' layouts are those that public readers of their files expect, or that a manual shows.
"""

import io
import pickle
import random

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from labctl.errors import InputError
from labctl.files.tables.bias_table import read_bias
from labctl.files.tables.counts_table import read_counts
from labctl.files.tables.curve_table import read_curves
from labctl.files.tables.grid import read_grid
from labctl.files.tables.table_options import TableOptions

RANDOM = np.random.default_rng(0)
N = np.arange(60)
A, B = (RANDOM.poisson(2 + 900 * np.exp(-(((N - at) / 7) ** 2))) for at in (30, 22))
PS = 4 * N + 2


def rows(*columns, gap="\t", end="\n"):
    return "".join(gap.join(f"{v:g}" for v in row) + end for row in zip(*columns, strict=True))


def block(number, *columns, gap=" "):
    heads = "Time[ns]  No_of_photons" if len(columns) > 1 else "No_of_photons"
    return f"*BLOCK {number} Decay  ( {heads} )\n{rows(*columns, gap=gap)}*END\n\n"


def picoquant(per, *columns):
    each = "\t".join(map(str, range(len(columns))))
    return (
        "#PicoHarp 300  Histogram Data\t\t2021-03-22 04:00:21 PM\n#channels per curve\n60\n"
        f"#display curve no.\n{each}\t\n#memory block no.\n{each}\t\n{per}\t\n#counts\n"
    ) + rows(*columns, end="\t\n")


BH = "  Title : a_001\n  Version : 1 975 M\n  Revision : 10 bits ADC\n  Time : 13:26:44\n  \n"
ONE = {
    "PicoHarp": picoquant("#ns/channel\n0.0040", A),
    "HydraHarp, German": picoquant("#ns/bin\n0,0040", A),
    "SymPhoTime": "Decay\nTime[ns]\tIntensity[Cnts]\n" + rows(PS / 1e3, A),
    "Becker & Hickl": BH + block(1, PS / 1e3, A),
    "Becker & Hickl, commas": BH + block(1, PS / 1e3, A, gap=" ,  "),
    "Swabian": '"Time differences (ps)"\t"Counts per bin"\n' + rows(PS, A),
    "Swabian, spaces": "Time differences (ps) Counts per bin\n" + rows(PS, A, gap=" "),
    "qutools": "# Daisy line view snapshot\n# x-pixels: 60\n# x-unit: ns\n# y-unit: \nX ; Y\n"
    + rows(PS / 1e3, A, gap=" ; "),
    "bin in a comment": "# bin width: 4 ps\n" + rows(A),
    "bin in a title": "Bin size (ns) = 0.004\n\ncounts\n" + rows(A),
    "bin in a cell": "binwidth_ps,4\n" + rows(A),
    "bin and resolution": "# resolution 1 ps\n# 4 ps/bin\n" + rows(A),
    "bin numbers": "# binwidth = 4 ps\nbin,counts\n" + rows(N, A, gap=","),
    "bare bin numbers": "# binwidth = 4 ps\n" + rows(N + 1, A),
    "bare times, stated bin": "# binwidth = 4 ps\n" + rows(PS / 1e3, A, gap=","),
    "label": "# Columns: delay (ns), coincidences\n" + rows(PS / 1e3, A, gap=" "),
    "a comment for each": "# Column 1: time (ns)\n# Column 2: counts\n" + rows(PS / 1e3, A),
    "start and end": "bin_start_ps,bin_end_ps,counts\n" + rows(PS, PS + 4, A, gap=","),
    "channel in brackets": "time_ps (ch 1),counts (ch1-2)\n" + rows(PS, A, gap=","),
    "times last": "# x-unit: ps\nY;X\n" + rows(A, PS, gap=";"),
    "settings above": "power: 3 uW\nmode=T2\n"
    + "time_ps,counts\n"
    + rows(PS.astype(int), A, gap=","),
    "one row": "# dt = 4 ps\n" + rows(A, end=",")[:-1],
    "two rows": "time_ps," + rows(PS, end=",")[:-1] + "\ncounts," + rows(A, end=",")[:-1],
}
TWO = {
    "PicoHarp": picoquant("#ns/channel\n0.0040\t0.0040", A, B),
    "PicoHarp, from a spreadsheet": picoquant("#ns/channel\t\n0,004\t0,004", A, B).replace(
        "\t", ";"
    ),
    "Becker & Hickl": BH + block(1, PS / 1e3, A) + block(2, PS / 1e3, B),
    "Becker & Hickl, only counts": "# 4 ps/ch\n" + BH + block(1, A) + block(2, B),
    "times before each": "Time[ns]\tIRF\tTime[ns]\tDecay\n" + rows(PS / 1e3, A, PS / 1e3, B),
    "bare pairs": "# bin: 4 ps\n" + rows(PS, A, PS, B),
    "header again": "t_ps\tn\n" + rows(PS, A) + "\nSecond run\nt_ps\tn\n" + rows(PS, B),
    "only counts": "# bin: 4 ps\nch1\tch2\n" + rows(A, B),
}


@pytest.fixture
def file(tmp_path):
    def write(content, name="t.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def assert_curves(read, expected, codes=()):
    curves, warnings = read
    assert [counts.tolist() for _, counts in curves.values()] == [c.tolist() for c in expected]
    assert all(time_ps == pytest.approx(PS) for time_ps, _ in curves.values())
    assert [warning.code for warning in warnings] == list(codes)


@pytest.mark.parametrize("form", ONE)
def test_one_histogram(file, form):
    assert_curves(read_curves(file(ONE[form])), [A])


@pytest.mark.parametrize("form", TWO)
def test_two_histograms(file, form):
    assert_curves(read_curves(file(TWO[form])), [A, B])


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("t_ps\tn\n" + rows(PS, A) + f"Total\t{A.sum()}\n", "totals_left_out"),
        ("t_ps\tn\n" + rows(PS, A) + f"\t{A.sum()}\n", "totals_left_out"),
        ("t_ps\tn\tfit\n" + rows(PS, A, A + 0.25), "ignored_columns"),
        ("t_ps\tn\n" + rows(PS, 9 * A), "not_counts"),
        ("# Resolution: 4 ps\n" + rows(A), "assumed_bin"),
        (ONE["PicoHarp"].replace("\n60\n", "\n64\n"), "cut_off"),
    ],
)
def test_what_is_left_out_or_assumed_is_announced(file, text, code):
    assert_curves(read_curves(file(text)), [A], [code])


def test_curves_keep_their_own_bins_and_lengths(file):
    curves, _ = read_curves(file(picoquant("#ns/channel\n0.0040\t0.0160", A, B)))
    assert [time_ps[1] for time_ps, _ in curves.values()] == [6, 24]
    text = "t_ps\ta\tt_ns\tb\n" + rows(PS[:40], A[:40], N[:40], B[:40]) + rows(PS[40:], A[40:])
    (a_ps, _), (b_ps, b) = read_curves(file(text))[0].values()
    assert (len(a_ps), b_ps[-1], b.tolist()) == (60, 39_000, B[:40].tolist())


def test_a_row_that_is_left_out_does_not_move_the_later_bins(file):
    ((time_ps, _),) = read_curves(file(rows(A)), TableOptions(rows="3-9,11-"), bin_ps=4)[0].values()
    assert time_ps.tolist() == [*PS[2:9], *PS[10:]]


def test_damaged_files_never_crash(file):
    chance, refused = random.Random(0), 0
    for _ in range(100):
        text = list(chance.choice([*ONE.values(), *TWO.values()]))
        for _ in range(chance.randint(1, 4)):
            at = chance.randrange(min(len(text), chance.choice([150, 9999])))
            text[at : at + chance.choice([0, 3, 40])] = [chance.choice(["", *'0,.;"\n\t#- e[('])]
        try:
            curves, _ = read_curves(file("".join(text)))
        except InputError:
            refused += 1
        else:
            assert all(np.all(np.diff(t) > 0) and len(t) == len(n) for t, n in curves.values())
    assert refused > 0


def test_normalised_values_are_scaled_back_to_their_counts(file):
    counts = RANDOM.poisson(0.5 + 900 * np.exp(-(((np.arange(3000) - 900) / 40) ** 2)))
    text = "t_ps\tg2\n" + rows(np.arange(3000), counts / 777)
    ((_, scaled),) = read_curves(file(text))[0].values()
    assert scaled.sum() == pytest.approx(counts.sum(), rel=0.15)


ARRIVALS = np.cumsum(RANDOM.geometric(0.01, 200))
DELAYS = RANDOM.normal(2000, 30, 200).round()


@pytest.mark.parametrize(
    "text",
    [
        rows(ARRIVALS, DELAYS),
        rows(ARRIVALS, 1 + N.repeat(4)[:200] % 2, gap=","),
        "timestamp,channel\n" + rows(ARRIVALS, np.ones(200), gap=","),
        "macro time (ns)\tmicro time (ps)\n" + rows(ARRIVALS, DELAYS),
        "sync\tdtime\n" + rows(np.cumsum(RANDOM.geometric(0.2, 200)), DELAYS),
        rows(1 + RANDOM.integers(0, 2, 200), ARRIVALS),
        rows(ARRIVALS),
        rows(DELAYS),
        "delay_ps\n" + rows(DELAYS),
    ],
    ids=range(9),
)
@pytest.mark.parametrize("bin_ps", [None, 4])
def test_a_list_of_photons_is_no_histogram(file, text, bin_ps):
    with pytest.raises(InputError, match="list of 200 photons"):
        read_curves(file(text), bin_ps=bin_ps)


def test_a_histogram_without_its_empty_bins_is_no_list_of_photons(file):
    counts = RANDOM.poisson(0.02 + 900 * np.exp(-(((np.arange(9000) - 900) / 7) ** 2)))
    text = "t_ps\tn\n" + rows(np.flatnonzero(counts), counts[counts > 0])
    assert read_curves(file(text))[0]["n"][1].sum() == counts.sum()


def saved(save, *arguments, **arrays):
    save(buffer := io.BytesIO(), *arguments, **arrays)
    return buffer.getvalue()


def matlab_73(**arrays):
    with h5py.File(buffer := io.BytesIO(), "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file[name] = np.atleast_2d(values).T
    return b"MATLAB 7.3 MAT-file".ljust(512) + buffer.getvalue()[512:]


@pytest.mark.parametrize(
    "data",
    [
        saved(np.savez, time_ps=PS, counts=[A, B], elapsed=[3.5], note="x", settings={"a": 1}),
        saved(np.savez_compressed, edges_ns=np.arange(61) * 0.004, a=A, b=B.astype("u2")),
        saved(np.savez, hist=np.transpose([A, B]), binwidth_ps=4),
        saved(savemat, {"data": {"t_ns": PS / 1e3, "a": A, "b": B}}, do_compression=True),
        saved(savemat, {"t_ps": PS[:, None], "counts": np.transpose([A, B])}, format="4"),
        matlab_73(time_ps=PS, counts=[A, B]),
    ],
    ids=["npz", "edges", "bin", "structure", "mat 4", "mat 7.3"],
)
def test_arrays(file, data):
    assert_curves(read_curves(file(data, "t.mat")), [A, B])
    with pytest.raises(InputError, match="cut off or damaged"):
        read_curves(file(data[:-40], "t.mat"))


def test_counts_and_bias_curves_as_arrays(file):
    mu, clicks = [0.5, 2], [[6000, 3000, 1000], [1500, 4500, 4000]]
    for data in (
        saved(np.savez, mu=mu, clicks=clicks, pulses=10_000),
        saved(savemat, {"mu": mu, "counts": np.transpose(clicks)}),
        saved(np.save, np.column_stack([mu, clicks])),
        saved(np.savez, mu, clicks),
    ):
        samples = read_counts(file(data)).samples
        assert [(s.mu, list(s.clicks)) for s in samples] == list(zip(mu, clicks, strict=True))
    table = read_bias(file(saved(savemat, {"bias_uA": [8, 9], "rate": [[1, 2, 3], [4, 5, 6]]})))
    assert table.counts_cps.tolist() == [[1, 2, 3], [4, 5, 6]]


class Trap:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


@pytest.mark.parametrize(
    ("data", "name", "message"),
    [
        (pickle.dumps(Trap()), "t.npz", "pickle"),
        (saved(np.savez, data=np.array([Trap()])), "t.npz", "pickled"),
        (saved(np.save, np.array([Trap()])), "t.npy", "pickled"),
        (b"PQHISTO\0" + bytes(50), "t.phu", "PHU"),
        (b"PicoHarp 300\0\0\0\0002.0", "t.phd", "PicoQuant's older"),
        (b"\x8e\x02*\0\0\0" + bytes(36) + b"*IDENTIFICATION", "t", "Becker & Hickl"),
        (b"SITT" + bytes(50), "t.ttbin", "Swabian"),
        (b"TDSm" + bytes(50), "t.tdms", "TDMS"),
        (b"PQTTTR\0\0", "t.csv", "labctl import"),
    ],
    ids=range(9),
)
def test_a_format_that_is_no_table_is_named(file, data, name, message):
    with pytest.raises(InputError, match=message):
        read_counts(file(data, name))


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("1," * 3_000_000, "cells in a row"),
        ("1 " * 3_000_000, "cells in a row"),
        ("a " * 3_000_000 + "\n1,2\n", "cells in a row"),
        ("# " + "a;" * 3_000_000 + "\n1,2\n", "cells in a row"),
        ("[[" + "1," * 3_000_000 + "1]]", "rows"),
        ("1," * 100_000 + "\n" + "1,2\n" * 600, "cells in a table"),
        (saved(np.savez_compressed, a=np.zeros((2, 300_000), "u1")), "cells in a row"),
    ],
    ids=range(7),
)
def test_a_shape_past_a_limit_is_refused(file, text, limit):
    with pytest.raises(InputError, match=f"limit of [\\d,]+ {limit}"):
        read_counts(file(text))


def test_a_long_table_is_kept_packed_and_its_faults_are_named(file):
    """scripts/benchmarks/tables.py measures the memory."""
    counts = RANDOM.integers(10_000, 99_999, (2000, 60))
    counts[:, 0] = np.arange(2000)
    lines = ["t_ps" + ",n" * 59, *(",".join(map(str, row)) for row in counts.tolist())]
    curves, _ = read_curves(path := file("\n".join(lines)))
    pieces = read_grid(path, TableOptions(), "bins").columns[1].cells.pieces
    assert sum(len(piece) for piece in pieces if isinstance(piece, list)) < 110
    assert np.array_equal([values for _, values in curves.values()], counts.T[1:])
    lines[1500] = lines[1500][:-5] + "1e"
    with pytest.raises(InputError, match=r"row 1500 \(line 1501\), column 60 \(n\) holds '1e'"):
        read_curves(path := file("\n".join(lines)))
    cut, _ = read_curves(path, TableOptions(rows="500-1499,1501-", columns="60"))
    assert cut["n"][1].tolist() == np.delete(counts[499:, -1], 1000).tolist()
