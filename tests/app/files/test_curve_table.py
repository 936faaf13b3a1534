import numpy as np
import pytest

from labctl.errors import InputError
from labctl.files.tables.bias_table import read_bias
from labctl.files.tables.curve_table import read_histograms
from labctl.files.tables.table_options import TableOptions


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return tmp_path / "t.csv"

    return write


@pytest.mark.parametrize(
    ("text", "codes"),
    [
        ("bias_uA,counts_cps,dark_cps\n8.5,2000,3\n9,4000,5\n", []),
        ("Dark count rate [Hz];Bias (A);Rate (kHz)\n3;8,5e-6;2\n5;9e-6;4\n", []),
        ("# Bias (µA) Counts (1/s) DCR\n8.5 2000 3\n9 4000 5\n", []),
        ("Bias U A,Counts K Hz,Dark\n8.5,2,3\n9,4,5\n", []),
        ("bias in microamps,counts (counts per second),dark\n8.5,2000,3\n9,4000,5\n", []),
        ("I / mA,PCR,DCR,notes\n0.0085,2000,3,a\n0.009,4000,5,b\n", []),
        ("Bias,Counts,Dark\nnA,kcps,cps\n8500,2,3\n9000,4,5\n", []),
        (",Bias (V),Current (uA),rate,rate_std,dark\n0,1,8.5,2e3,9,3\n1,2,9,4e3,9,5", []),
        (
            '{"Cur": [8.5e-6, 9e-6], "Counts": [2000, 4000], "Dark": [3, 5]}',
            ["assumed_unit", "assumed_rate"],
        ),
        ("bias_uA,rate_kcounts_per_s,dark\n8.5,2,3\n9,4,5\n", []),
        ("8.5,2000,3\n9,4000,5\n", ["assumed_unit", "assumed_dark"]),
        ("bias_uA,Rate [kHz] (20 mV),Dark (ch 2)\n8.5,2,3\n9,4,5\n", []),
        ("bias_uA,rate_kHz(-0.02),dark (thr=30mV)\n8.5,2,3\n9,4,5\n", []),
        ("% columns = I (mA); PCR; DCR\n0.0085 2000 3\n0.009 4000 5\n", []),
        ("bias_uA,rate,dark\n8.5,2000,3\n9,4000,5\nmean,3000,4\n", ["totals_left_out"]),
        ("BiasmA,RatekHz,dark\n0.0085,2,3\n0.009,4,5\n", []),
        ("bias_uA,rate kc/s,dark\n8.5,2,3\n9,4,5\n", []),
        ("bias_?A,rate,dark\n8.5,2000,3\n9,4000,5\n", ["assumed_unit"]),
        ("bias_uA,rate,rate_minus_dark,dark\n8.5,2000,1997,3\n9,4000,3995,5\n", []),
        ("bias_uA,net_rate,dark\n8.5,1997,3\n9,3995,5\n", ["net_counts"]),
        ("bias_uA,rate - dark,dark\n8.5,1997,3\n9,3995,5\n", ["net_counts"]),
        ("bias_uA,corrected rate,dark\n8.5,2000,3\n9,4000,5\n", ["subtracted_twice"]),
        ("bias_uA (up),rate (laser on),DCR [wire A]\n8.5,2000,3\n9,4000,5\n", []),
        ("bias_uA,rate [kHz] (run 2),counts (dark run)\n8.5,2,3\n9,4,5\n", []),
    ],
)
def test_forms_of_a_bias_table(file, text, codes):
    table = read_bias(file(text))
    assert table.bias_ua == pytest.approx([8.5, 9])
    assert (table.counts_cps.tolist(), table.dark_cps.tolist()) == ([[2e3], [4e3]], [[3], [5]])
    assert [warning.code for warning in table.warnings] == codes


def test_columns_are_chosen_by_name_start_or_number(file):
    path = file("x (uA),a_1,a_2,ab_1,off\n8,10,11,12,1\n9,20,21,22,2\n")
    for wanted in ("a", "A_1,a_2", "2-3", "2,3"):
        table = read_bias(path, bias="x", counts=wanted)
        assert (table.counts_cps.tolist(), table.dark_cps) == ([[10, 11], [20, 21]], None)
    assert read_bias(path, counts="ab", dark="5").dark_cps.tolist() == [[1], [2]]
    with pytest.raises(InputError, match="different columns"):
        read_bias(path, counts="a", dark="2")


def test_the_start_of_a_heading_takes_in_neither_errors_nor_dark_counts(file):
    path = file("bias_uA,rate,rate_err,rate_dark,rate_dark_std\n8,100,10,9,3\n")
    table = read_bias(path, counts="rat", dark="rate_d")
    assert (table.counts_cps.tolist(), table.dark_cps.tolist()) == ([[100]], [[9]])


@pytest.mark.parametrize(
    ("title", "encoding", "codes"),
    [("暗计数", "gbk", ["assumed_encoding"]), ("暗计数", "utf-8", []), ("Größe", "cp1252", [])],
)
def test_another_code_page_is_pointed_out(tmp_path, title, encoding, codes):
    (path := tmp_path / "t.csv").write_text(f"# {title}\ntime_ps,counts\n1,5\n2,6\n", encoding)
    assert [warning.code for warning in read_histograms(path).warnings] == codes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *(
            (f"bias_uA,{heading}\n9,2\n", "needs a count rate")
            for heading in ("rate_1e3_cps", "rate x10^3 Hz", "rate (mHz)", "rate_cpm", "counts/ms")
        ),
        ("bias_uA,counts (t=0.1 s)\n9,2\n", "count rate"),
        ("bias (mV),counts\n1,2\n", "Convert it"),
        ("bias_V,counts\n1,2\n", "Convert it"),
        ("bias A,counts\n9,2\n", "Check the unit"),
        ("bias_uA,counts_per_100ms\n9,2\n", "count rate"),
        ("bias,counts\n0.009,2\n", "--unit"),
        ("bias_uA,counts (100 ms)\n1,2\n", "count rate"),
        ("bias_uA,counts (thousands)\n1,2\n", "count rate"),
        ("bias_uA,counts (arb. units)\n1,2\n", "count rate"),
        ("bias_uA,counts (x1000)\n1,2\n", "count rate"),
        ("bias_uA,counts (gate 1 s)\n1,2\n", "count rate"),
        ("bias_uA,counts\n1,900\n2,-1\n3,910\n", "row 2.*not negative"),
        ("bias_uA,counts\n1,-2\n", "row 1.*column 2"),
        ("bias_uA,counts_ch1,counts_ch2\n1,2,3\n", "several curves"),
        ("bias_uA,counts_30dB,counts_33dB\n1,2,3\n", "several curves"),
        ("bias_uA,dark_cps\n1,2\n", "--counts"),
        ("bias_uA,efficiency\n1,0.5\n", "--counts"),
        ("time_ps,counts\n1,2\n", "--bias"),
    ],
)
def test_bad_bias_tables(file, text, message):
    with pytest.raises(InputError, match=message):
        read_bias(file(text))


@pytest.mark.parametrize(
    "text",
    [
        "time_ps,counts\n-500,0\n0,1234\n500,7\n",
        "Counts;time [ns]\n7;0,5\n1.234;0\n0;−0,5\n",
        "bin,Delay (s),counts\n0,-5e-10,0\n1,0,1234\n2,5e-10,7\n",
        "bin center (ps);histogram 1\n-500.0;0\n0.0;1234\n500.0;7\n",
        "t_us\tN\n-0.0005\t0\n0\t1234\n0.0005\t7\n",
        "Delay (nanoseconds),counts\n-0.5,0\n0,1234\n0.5,7\n",
        "1,-500,0\n2,0,1234\n3,500,7\n",
        "-500,0\n0,1234\n500,7\n",
    ],
)
def test_forms_of_a_histogram(file, text):
    table = read_histograms(file(text))
    assert table.time_ps == pytest.approx([-500, 0, 500])
    assert [counts.tolist() for counts in table.counts.values()] == [[0, 1234, 7]]


def test_a_time_without_a_unit_needs_the_flag(file):
    path = file("time,counts\n1,5\n2,6\n")
    with pytest.raises(InputError, match="--unit"):
        read_histograms(path)
    assert read_histograms(path, TableOptions(unit="µs")).time_ps.tolist() == [1e6, 2e6]
    with pytest.raises(InputError, match="is in ps, not ns"):
        read_histograms(file("time_ps,counts\n1,5\n2,6\n"), TableOptions(unit="ns"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_ps,counts\n1,5\n2,6\n1,7\n", "row 3.*earlier row"),
        ("time_ps,counts\n1,0.25\n2,0.75\n", "whole number"),
        ("time_ps,counts\n1,x\n2,6\n3,7\n", "row 1.*column 2"),
        ("time_?s,counts\n1,5\n2,6\n", "--unit"),
        ("time_s,counts\n1e300,5\n2e300,6\n", "overload"),
        ("0;3;5;1\n", "not a histogram"),
    ],
)
def test_bad_histograms(file, text, message):
    with pytest.raises(InputError, match=message):
        read_histograms(file(text))


@pytest.mark.parametrize("pattern", ["SK3_attval33.csv", "SK3_counts_*attval33*.json"])
def test_adler(shared_data, pattern):
    (path,) = (shared_data / "adler_snspd_bias").glob(pattern)
    with pytest.raises(InputError, match=r"several curves.*--counts"):
        read_bias(path)
    for curve, mean_cps in (("maxpol", 9105.8), ("minpol", 3936.7)):
        table = read_bias(path, counts=curve)
        plateau = (table.bias_ua >= 9) & (table.bias_ua <= 11)
        assert table.counts_cps.shape == table.dark_cps.shape == (100, 3)
        assert table.counts_cps[plateau].mean() == pytest.approx(mean_cps, abs=0.06)
        assert table.dark_cps[plateau].mean() == pytest.approx(169.9, abs=0.06)


def test_caltech(shared_data):
    table = read_histograms(shared_data / "caltech_snspd_jitter" / "peacoq_88dB.csv")
    counts = table.counts["counts"]
    assert (counts.sum(), counts.max(), table.time_ps[counts.argmax()]) == (35_330, 1715, -49)


def test_id900(shared_data):
    (path,) = (shared_data / "id900_histograms").glob("cyc(0-0)*")
    table = read_histograms(path)
    assert np.array_equal(table.time_ps, np.arange(50, 200_000, 100))
    totals = {name: counts.sum() for name, counts in table.counts.items()}
    assert totals == {"b2-b1": 11, "a2-a1": 3, "b2-a1": 57, "a2-b1": 4309}
    for wanted in ("a2-b1", "5", "1,5"):
        assert list(read_histograms(path, TableOptions(columns=wanted)).counts) == ["a2-b1"]
