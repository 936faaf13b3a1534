"""Files are read as what they hold, or refused with advice that leads there."""

import re
import shlex
import struct
import sys

import numpy as np
import pytest

import labctl
from labctl import InputError, TableOptions
from labctl.files.pulses.contents import Choice
from labctl.files.pulses.reading import read_pulses
from tests.app.files import made_files as made
from tests.app.files.made_files import array, each, heights_mv, lines, traces_mv, write


@pytest.fixture(params=[0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 5))])
def rng(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return np.random.default_rng(request.param)


def codes(result):
    return {warning.code for warning in result.warnings}


def assert_sorted(result, n):
    assert result.to_json()["pulses"] == len(n)
    found = {one.n: one.fraction for one in result.classes}
    assert [found[0], found[1]] == pytest.approx([np.mean(n == 0), np.mean(n == 1)], abs=0.012)


def advised(call, flag, **given):
    """The value that a refusal gives for that flag."""
    with pytest.raises(InputError) as refusal:
        call(**given)
    found = re.findall(rf'{flag} ("[^"]*"|\S*[\d-])(?=[ .,])', str(refusal.value))
    return shlex.split(found[-1])[0]


@pytest.mark.parametrize("layout", made.TRACES)
def test_traces_are_read_as_they_were_saved(rng, layout, tmp_path):
    _, block = traces_mv(rng, 60)
    paths = [tmp_path / name for name in made.TRACES[layout](block)]
    contents, warnings = read_pulses(paths, Choice([], None, None, None, TableOptions()))
    read = np.vstack([chunk for _, content in contents for chunk in content.chunks()])
    assert (read.shape, warnings) == (block.shape, [])
    assert abs(np.corrcoef(read.ravel(), block.ravel())[0, 1]) > 0.9999


@pytest.mark.parametrize(
    ("layout", "flags"),
    [
        ("LeCroy sequence", {}),
        ("LeCroy files", {"value": "Ampl"}),
        ("LeCroy channel 6", {}),
        ("Tektronix TDS files", {}),
        ("Keysight HDF5", {}),
        ("WaveDump", {}),
        ("CoMPASS", {"value": "ENERGY", "first": 0}),
        ("bare files", {"holds": "traces"}),
        ("times on top", {}),
        ("MATLAB 7.3", {}),
    ],
)
def test_they_are_sorted_by_photon_number(rng, layout, flags):
    n, block = traces_mv(rng, 300)
    result = labctl.classify(made.TRACES[layout](block), **flags)
    assert_sorted(result, n)
    assert re.match("300 (traces of 48 samples|pulses)", result.read_as)
    assert result.read_as in str(result)


def test_tektronix_waveforms_come_through_the_makers_library(rng):
    tek = pytest.importorskip("tm_data_types")
    n, block = traces_mv(rng, 300)
    frames = tek.AnalogWaveform.create_fastframe(*block.shape, dtype=np.int16)
    for k, trace in enumerate(block):
        frames.fill_frame(k, np.rint(100 * trace).astype(np.int16))
    frames.y_axis_spacing = 1e-5
    tek.write_file("t.wfm", frames)
    assert_sorted(result := labctl.classify("t.wfm"), n)
    assert result.read_as == "300 traces of 48 samples, in V"


def test_without_that_library_the_format_is_named(rng, monkeypatch):
    monkeypatch.setitem(sys.modules, "tm_data_types", None)
    with pytest.raises(InputError, match=r"Tektronix.*pip install tm_data_types"):
        labctl.classify(write("t.wfm", b"\x0f\x0f:WFM#003" + bytes(900)))


def test_a_binary_file_is_never_told_to_become_text(rng):
    n, block = traces_mv(rng, 300)
    events = (struct.pack("<6I", 120, 31, 0, 0, 1, 9) + t.tobytes() for t in made.levels(block))
    for data in (rng.bytes(5000), made.levels(block).tobytes(), b"".join(events)):
        with pytest.raises(InputError, match=r"binary format.*\.npy"):
            labctl.classify(write("wave0.dat", data))
    saved = np.fromfile("wave0.dat", "<u2").reshape(300, -1)[:, 12:]
    assert_sorted(labctl.classify(array("t.npy", saved)), n)


HISTOGRAMS = {
    "one column": lambda x, counts, edges: write("h.txt", lines(counts)),
    "one headed column": lambda x, counts, edges: write("h.txt", "Data\n" + lines(counts)),
    "one row": lambda x, counts, edges: write("h.txt", lines(*zip(counts))),
    "numbered": lambda x, counts, edges: write("h.txt", lines(range(len(x)), counts)),
    "counts first": lambda x, counts, edges: write(
        "h.csv", "counts,height_mV\n" + lines(counts, x)
    ),
    "bare counts first": lambda x, counts, edges: write("h.csv", lines(counts, x)),
    "falling bins": lambda x, counts, edges: write("h.csv", lines(x[::-1], counts[::-1])),
    "unnamed arrays": lambda x, counts, edges: array("h.npz", x, counts, edges),
    "one array": lambda x, counts, edges: array("h.npy", counts),
    "two rows": lambda x, counts, edges: array("h.npy", [x, counts]),
}


@pytest.mark.parametrize("holds", [None, "histogram"])
@pytest.mark.parametrize("layout", HISTOGRAMS)
def test_a_spectrum_is_no_list_of_pulses(rng, layout, holds):
    n, mv = heights_mv(rng, 20_000)
    counts, edges = np.histogram(mv, 1024, (-10, 150))
    files = HISTOGRAMS[layout]((edges[1:] + edges[:-1]) / 2, counts, edges)
    result = labctl.classify(files, holds=holds, first=0, descending=False)
    assert_sorted(result, n)
    assert result.read_as.startswith("a histogram of 1,024 bins")


def test_a_spectrum_of_peaks_that_overlap(rng):
    channels = 300 + 40 * rng.normal(rng.poisson(4.5, 900_000), 0.35)
    files = write("h.txt", lines(np.histogram(channels, np.arange(4097))[0]))
    result = labctl.classify(files, first=1, descending=False)
    assert result.to_json()["pulses"] == 900_000
    assert np.median(np.diff(result.tally.centres)) == pytest.approx(40, rel=0.03)


@pytest.mark.parametrize("order", ["drawn", "sorted", "by light", "whole numbers", "beside times"])
def test_values_stay_values(rng, order):
    n, mv = map(np.concatenate, zip(*(heights_mv(rng, 1000, m) for m in (0.2, 1, 3)), strict=True))
    mixed = rng.permutation(mv)
    text = {
        "drawn": lines(mixed),
        "sorted": lines(np.sort(mv)),
        "by light": lines(mv),
        "whole numbers": lines(range(3000), np.rint(50 + 4 * mixed)),
        "beside times": "time,height\n" + lines(np.arange(3000) % 500, mixed),
    }[order]
    value = "height" if order == "beside times" else None
    result = labctl.classify(write("v.csv", text), value=value, first=0, descending=False)
    assert_sorted(result, n)
    assert codes(result) <= {"poor_fit"}


def test_where_the_evidence_is_split_holds_settles_it(rng):
    n, mv = heights_mv(rng, 3000)
    order = np.lexsort([mv, np.arange(3000) // 100])  # each batch was saved in order
    files = write("v.txt", lines(mv[order]))
    with pytest.raises(InputError, match=r"--holds histogram.*--holds traces.*--holds values"):
        labctl.classify(files)
    assert_sorted(labctl.classify(files, holds="values"), n)
    with pytest.raises(InputError, match="1 trace is too few"):
        labctl.classify(files, holds="traces")
    with pytest.raises(InputError, match="a count is a whole number"):
        labctl.classify(files, holds="histogram")


@pytest.mark.parametrize(
    "head", ["", "TIME,CH1,CH2\n", "x-axis,1,2\nsecond,Volt,Volt\n", "t,a,b\n"]
)
def test_an_oscilloscopes_channels_are_not_mixed(rng, head):
    n, block = traces_mv(rng, 300)
    sync = np.tile(500.0 * (made.TIMES_NS > 0), 300)
    files = write("t.csv", head + lines(np.tile(made.TIMES_S, 300), block.ravel(), sync))
    value = advised(labctl.classify, "--value", files=files)
    assert_sorted(labctl.classify(files, value=value), n)


@pytest.mark.parametrize("cell", ["(0.03)", "0.03-", "－０．０３", "－３０"])
def test_a_damaged_first_number_is_no_heading_and_no_corner(rng, cell):
    (_, mv), (_, block) = heights_mv(rng, 300), traces_mv(rng, 60)
    values = write("v.csv", f"height\n{cell}\n" + lines(mv))
    for files in (values, made.table(block, top=[cell, *made.TIMES_NS[1:]])):
        with pytest.raises(InputError, match=r"row 1\b.*where a number should be"):
            labctl.classify(files)


def test_each_question_about_columns_and_arrays_has_its_answer(rng):
    n, mv = heights_mv(rng, 3000)
    counts, edges = np.histogram(mv, 200, (-10, 120))
    noise, centres = rng.normal(size=3000), edges[1:] - 0.325
    questions = [
        (write("a.csv", "a,b\n" + lines(noise, mv)), {"value": "b"}),
        (write("b.csv", "time,height\n" + lines(0.1 * np.arange(3000), mv)), {"holds": "values"}),
        (write("c.csv", "x,y,z\n" + lines(centres, counts, counts**0.5)), {"counts": "y"}),
        (array("d.npz", a=noise, b=mv), {"value": "b"}),
        (array("e.npz", x=centres, y=counts, z=counts**0.5), {"counts": "y"}),
    ]
    for files, answer in questions:
        with pytest.raises(InputError, match=f"--{next(iter(answer))}"):
            labctl.classify(files)
        assert_sorted(labctl.classify(files, **answer), n)


@pytest.mark.parametrize("holds", [None, "values", "histogram", "histogram2d", "traces"])
def test_damaged_files_never_crash_and_holds_is_never_asked_for_again(rng, holds, tmp_path):
    block = traces_mv(rng, 14)[1]
    texts = [made.lecroy_text(block), made.compass(block), made.wavedump_text(block)]
    texts += [made.infiniium(block), made.tektronix_beside(block, made.DPO), lines(*block.T)]
    for text in map(list, texts * 5):
        at = rng.integers(rng.choice([200, len(text)]))
        text[at : at + rng.choice([0, 3, 40, 10**6])] = rng.choice(list('0,;\n#-:∞"'))
        path, refusal = tmp_path / write("t.csv", "".join(text))[0], ""
        try:
            read_pulses([path], Choice([], None, None, holds, TableOptions()))
        except InputError as error:
            refusal = str(error)
        assert not re.search(rf"(?i)give --holds {holds}\b", refusal)


def test_a_sequence_that_was_cut_off(rng):
    n, block = traces_mv(rng, 300)
    files = write("t.csv", "\n".join(made.lecroy_text(block).splitlines()[:-9]))
    rows = advised(labctl.classify, "--rows", files=files)
    assert_sorted(labctl.classify(files, table=TableOptions(rows=rows)), n[:-1])


def test_a_list_that_has_lost_its_headings(rng):
    n, block = traces_mv(rng, 300)
    files = write("t.csv", made.compass(block, headed=False))
    columns = advised(labctl.classify, "--columns", files=files)
    assert_sorted(labctl.classify(files, table=TableOptions(columns=columns)), n)


@pytest.mark.parametrize("kind", ["list", "arrays"])
def test_two_detectors_in_one_file_are_told_apart(rng, kind):
    (n, bright), (_, dim) = heights_mv(rng, 1500), heights_mv(rng, 1500, 0.3)
    energy, channel = np.rint(200 + 40 * np.ravel([bright, dim], "F")), np.arange(3000) % 2
    rows = lines(0 * channel, channel, range(3000), energy, energy // 2, ["0x4000"] * 3000, gap=";")
    if kind == "list":
        files = write("t.csv", f"{made.LIST}\n{rows}")
    else:
        files = array("t.npz", ENERGY=energy, channel=channel)
    flags = {"files": files, "value": "ENERGY", "first": 0}
    where = advised(labctl.classify, "--where", **flags)
    assert_sorted(labctl.classify(**flags, table=TableOptions(where=where)), n)


@pytest.mark.parametrize("mark", [9.9e37, 9.91e37, -9.9e37, np.inf])
@pytest.mark.parametrize("suffix", ["csv", "npy"])
def test_overloads_are_left_out(rng, mark, suffix):
    n, mv = heights_mv(rng, 3000)
    mv[failed := [0, *rng.choice(range(1, 3000), 14, replace=False)]] = mark
    files = array("v.npy", mv) if suffix == "npy" else write("v.csv", "height\n" + lines(mv))
    assert_sorted(result := labctl.classify(files), np.delete(n, failed))
    assert "overload" in codes(result)


@pytest.mark.parametrize("kind", ["∞", "9.9e37"])
def test_traces_with_overloads_are_clipped(rng, kind):
    n, block = traces_mv(rng, 300)
    over = block > 3.5 * made.STEP_MV
    if kind == "∞":
        files = each(np.where(over, np.inf, block), made.picoscope)
    else:
        files = array("t.npy", np.where(over, 9.9e37, block).astype("f4"))
    result = labctl.classify(files)
    assert result.clipped == [over.any(axis=1).sum()]
    assert_sorted(result, n[~over.any(axis=1)])


@pytest.mark.parametrize("kind", ["values", "traces", "levels"])
def test_a_tail_that_was_never_filled_is_left_out(rng, kind):
    n, data = heights_mv(rng, 3000) if kind == "values" else traces_mv(rng, 600)
    data = made.levels(data) if kind == "levels" else data.astype("f4")
    result = labctl.classify(array("v.npy", np.concatenate([data, 0 * data[:500]])))
    assert_sorted(result, n)
    assert "unfilled" in codes(result)


@pytest.mark.parametrize("how", ["each five times", "some twice", "all again"])
@pytest.mark.parametrize("kind", ["values", "traces"])
def test_records_that_are_there_again_count_once(rng, kind, how):
    n, data = heights_mv(rng, 3000) if kind == "values" else traces_mv(rng, 600)
    if how == "all again":
        data = np.concatenate([data, data])
    else:
        data = np.repeat(data, 5 if how == "each five times" else rng.integers(1, 3, len(n)), 0)
    result = labctl.classify(array("v.npy", data.astype("f2" if kind == "traces" else "f4")))
    assert_sorted(result, n)
    assert "repeated_records" in codes(result)


def test_units_are_converted_also_for_saved_cuts(rng):
    n, block = traces_mv(rng, 300)
    texts = (made.picoscope(mv, "mV" if k < 200 else "V") for k, mv in enumerate(block))
    files = each(texts, str)
    assert_sorted(result := labctl.classify(files, save_cuts="c.json"), n)
    assert result.read_as == "300 traces of 48 samples, in mV, from 300 files"
    assert "converted_units" in codes(result)
    assert_sorted(labctl.classify(files[200:], cuts="c.json"), n[200:])


def test_a_change_of_unit_that_nothing_states_is_refused(rng):
    mv, block = heights_mv(rng, 3000)[1], traces_mv(rng, 60)[1]
    mv[2000:] /= 1000
    block[40:] /= 1000
    for files in (write("v.txt", lines(mv)), each(block, lambda t: lines(made.TIMES_NS, t))):
        with pytest.raises(InputError, match="as with mV and V"):
            labctl.classify(files)


def test_a_unit_behind_each_number_must_stay_the_same(rng):
    n, mv = heights_mv(rng, 3000)
    assert_sorted(labctl.classify(write("v.txt", lines(mv, end=" mV"))), n)
    with pytest.raises(InputError, match=r"row 3001.*'V', and the first row 'mV'"):
        labctl.classify(write("v.txt", lines(mv, end=" mV") + lines(mv / 1000, end=" V")))


@pytest.mark.parametrize("scale", [0.037, 0.3, 1, 7.1, -0.037])
def test_values_with_three_digits_give_no_false_peaks(rng, scale):
    n, mv = heights_mv(rng, 100_000)
    files = array("v.npy", np.array([f"{value:.2e}" for value in scale * mv], float))
    assert_sorted(result := labctl.classify(files, first=0, descending=scale < 0), n)
    step = np.diff(result.tally.centres[:5])
    assert step == pytest.approx(scale * made.STEP_MV, rel=0.02)


@pytest.mark.parametrize("humps", [(0.04, 0.25), (-0.15, 0.15), (0, 0.35)])
def test_a_first_peak_with_two_humps_is_pointed_out(rng, humps):
    n = rng.poisson(2.4, 8000)
    values = np.where(n, rng.normal(n, 0.12), rng.normal(rng.choice(humps, 8000), 0.03))
    assert "uneven_spacing" in codes(labctl.classify(array("v.npy", values), first=0))


PS = 4.0 * np.arange(500)


def response(rng, top, fwhm_ps=100):
    return rng.poisson(5 + top * 0.5 ** (2 * (PS - 1000) / fwhm_ps) ** 2)


@pytest.mark.parametrize(("top", "fwhm_ps"), [(72_000, 100), (400_000, 100), (150_000, 30)])
def test_counts_that_wrapped_are_put_back(rng, top, fwhm_ps):
    text = "time_ps,counts\n" + lines(PS, response(rng, top, fwhm_ps) % 65536)
    result = labctl.analyse("jitter", write("h.csv", text)[0])
    assert result.to_json()["fwhm_ps"] == pytest.approx(fwhm_ps, rel=0.02)
    assert "wrapped_counts" in codes(result)


@pytest.mark.parametrize("fwhm_ps", [3, 5, 7, 10, 100])
def test_a_tall_narrow_peak_has_not_wrapped(rng, fwhm_ps):
    text = "time_ps,counts\n" + lines(PS, response(rng, 63_000, fwhm_ps))
    assert "wrapped_counts" not in codes(labctl.analyse("jitter", write("h.csv", text)[0]))


def test_a_counter_that_stopped_is_pointed_out(rng):
    text = "time_ps,counts\n" + lines(PS, np.minimum(response(rng, 80_000), 65535))
    assert "full_counter" in codes(labctl.analyse("jitter", write("h.csv", text)[0]))


def test_events_at_even_times_are_no_histogram(rng):
    columns = (
        200 * np.arange(600),
        [0] * 600,
        rng.integers(21, 25, 600),
        rng.integers(258, 266, 600),
    )
    with pytest.raises(InputError, match="list of 600 photons"):
        labctl.analyse("jitter", write("e.txt", "Tstamp_us,TrgID,ToA,ToT\n" + lines(*columns))[0])


def test_times_with_too_few_digits(rng):
    text = "time_ns,counts\n" + lines(np.round(PS / 1000, 2), response(rng, 5000))
    result = labctl.analyse("jitter", write("h.csv", text)[0])
    assert result.to_json()["fwhm_ps"] == pytest.approx(100, rel=0.04)
    assert (codes(result), result.read_as) == ({"rounded_times"}, "a histogram of 500 bins of 4 ps")


def test_histograms_in_sections(rng):
    text = "[MCS8A]\n" + "".join(f"setting{i}={i}\n" for i in range(60)) + "REALTIME: 60.000\n"
    for number, fwhm_ps in enumerate((100, 60)):
        text += f"[TDAT{number},500 ]\n" + lines(response(rng, 5000, fwhm_ps))
    found = labctl.analyse("jitter", write("h.mpa", text)[0], bin_ps=4).to_json()["columns"]
    assert [one["fwhm_ps"] for one in found] == pytest.approx([100, 60], rel=0.04)


def test_an_autocorrelation_loses_its_bin_at_zero(rng):
    us = 0.2 * np.arange(-250, 251)
    counts = np.where(us, rng.poisson(400 / (1 + np.exp((22 - np.abs(us)) / 1.5))), 900_000)
    [name] = write("g2.csv", "time_us,counts\n" + lines(us, counts))
    result = labctl.analyse("recovery", name, table=TableOptions(rows="251-"))
    assert result.to_json()["t50_ns"] == pytest.approx(22_000, rel=0.02)
    assert "zero_bin_left_out" in codes(result)


@pytest.mark.parametrize("form", ["HDF5", "net", "net beside dark", "negative"])
def test_bias_curves(rng, form):
    ua = np.arange(4, 16.1, 0.25)
    dark = rng.poisson(4000, len(ua))
    signal = rng.poisson(50_000 / (1 + np.exp((8 - ua) / 0.3)))
    net = signal + rng.poisson(4000, len(ua)) - dark
    net[0] = -35
    [name] = {
        "HDF5": lambda: made.hdf5("b.nc", {"bias_uA": ua, "counts_cps": signal}),
        "net": lambda: write("b.csv", "bias_uA,counts minus dark (cps)\n" + lines(ua, net)),
        "net beside dark": lambda: write("b.csv", "bias_uA,net_cps,dark\n" + lines(ua, net, dark)),
        "negative": lambda: write("b.csv", "bias_uA,counts_cps\n" + lines(ua, net)),
    }[form]()
    result = labctl.analyse("bias", name)
    assert result.main.plateau.level == pytest.approx(50_000, rel=0.01)
    assert codes(result) == {"no_dark_counts" if form == "HDF5" else "net_counts"}


@pytest.mark.parametrize("heading", ["name", "run", ""])
def test_a_counts_table_with_named_rows(rng, heading):
    mu = np.array([0.3, 0.7, 1.4, 2.8])
    a, b = -np.expm1(-np.outer([0.3, 0.5], mu))
    clicks = rng.multinomial(10**5, np.transpose([(1 - a) * (1 - b), a + b - 2 * a * b, a * b]))
    text = f"{heading},mu,n0,n1,n2\n" + lines(["p0", "p1", "p2", "p3"], mu, *clicks.T)
    text += lines(["Total"], [mu.sum()], *zip(clicks.sum(axis=0)))
    result = labctl.fit(write("n.csv", text)[0], replicas=0)
    assert sum(result.efficiencies) == pytest.approx(0.8, abs=0.01)
    assert "totals_left_out" in codes(result)
