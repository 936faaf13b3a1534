"""Faults in files are found, and sound files that resemble them are left as they are."""

import numpy as np
import pytest

import labctl
from labctl import InputError, TableOptions
from labctl.files import screen
from labctl.files.tables.bias_table import read_bias
from tests.app.files import made_files as made
from tests.app.files.made_files import array, each, heights_mv, lines, traces_mv, write
from tests.app.files.test_what_files_hold import assert_sorted, codes


@pytest.fixture
def rng(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return np.random.default_rng(0)


@pytest.mark.parametrize("channel", [1, 2])
def test_a_heading_goes_before_a_columns_number(rng, channel):
    n, blocks = zip(traces_mv(rng, 300), traces_mv(rng, 300), strict=True)
    head = "x-axis,1,2\nsecond,Volt,Volt\n"
    files = each(np.stack(blocks, 1), lambda both: head + lines(made.TIMES_S, *both))
    with pytest.raises(InputError, match=r"channels: 1 \(Volt\), 2 \(Volt\)\."):
        labctl.classify(files)
    assert_sorted(result := labctl.classify(files, value=str(channel)), n[channel - 1])
    assert f'under "{channel} (Volt)"' in result.read_as


@pytest.mark.parametrize("tail", [0, 300])
def test_empty_traces_among_the_others_are_data(rng, tail):
    n, block = traces_mv(rng, 900)
    block[n == 0] = 0
    result = labctl.classify(array("t.npy", np.concatenate([block, 0 * block[:tail]])))
    # Empty pulses just before the tail cannot be told from it.
    assert_sorted(result, np.trim_zeros(n, "b") if tail else n)
    assert ("unfilled" in codes(result)) == bool(tail)


def test_quiet_traces_that_are_alike_are_no_copies(rng):
    pulse = 40 * np.exp(-np.square(made.TIMES_NS / 15))
    block = np.rint(rng.normal(30 + rng.poisson(1, (900, 1)) * pulse, 0.1)).astype("u1")
    assert len(np.unique(block, axis=0)) < 300
    assert screen.TraceScreen(remembers=True).sift(block, "t")[0].all()


@pytest.mark.parametrize("kind", ["values", "traces"])
@pytest.mark.parametrize("places", [[0], [300, 600], [599]])
def test_a_long_run_of_zeros_is_unfilled_anywhere(rng, kind, places):
    n, data = heights_mv(rng, 600) if kind == "values" else traces_mv(rng, 600)
    result = labctl.classify(array("v.npy", np.insert(data, np.repeat(places, 200), 0, axis=0)))
    assert_sorted(result, n)
    assert "unfilled" in codes(result)


@pytest.mark.parametrize("dim", [0.002, 0.02, 0.1])
def test_the_zeros_of_dim_light_are_data(rng, dim):
    n, mv = heights_mv(rng, 6000, np.repeat([dim, 0.5, 3], 2000))
    kept, _ = screen.screened_values(np.where(n, mv, 0)[:, None], "v", one_light=True)
    assert kept.all()


UA = np.arange(4, 16, 0.25)


def rates(rng, plateau):
    return rng.poisson(50 + plateau / (1 + np.exp((9 - UA) / 0.6))), rng.poisson(50, len(UA))


@pytest.mark.parametrize(
    ("heading", "counts"), [("PCR-DCR", None), ("PCR-DCR", "PCR"), ("counts-dark", "counts")]
)
def test_a_difference_has_no_dark_counts_taken_off(rng, heading, counts):
    net, dark = rates(rng, 50_000)
    [name] = write("b.csv", f"bias (uA),{heading} (cps),DCR (cps)\n" + lines(UA, net, dark))
    read = read_bias(name, counts=counts)
    assert np.array_equal((read.counts_cps - read.dark_cps).ravel(), net)


def test_a_hyphen_may_only_join_words(rng):
    lit, dark = rates(rng, 50_000)
    read = read_bias(*write("b.csv", "bias_uA,counts-light,counts-dark\n" + lines(UA, lit, dark)))
    assert np.array_equal(np.hstack([read.counts_cps, read.dark_cps]).T, [lit, dark])


@pytest.mark.parametrize("hump", [-0.65, -0.6])
def test_a_hump_below_the_empty_pulses_is_named(rng, hump):
    n = rng.poisson(1.2, 20_000)
    files = array("v.npy", rng.normal(np.where(n, n, rng.choice([0, hump], len(n))), 0.07))
    with pytest.raises(InputError, match="two humps"):
        labctl.classify(files)
    result = labctl.classify(files, first=0)
    assert "uneven_spacing" in codes(result)
    assert not any("--value" in warning.message for warning in result.warnings)


def test_a_bias_table_with_named_rows(rng):
    lit, dark = rates(rng, 50_000)
    names = ["bias (uA)", "counts (cps)", "dark (cps)"]
    read = read_bias(*write("b.csv", lines(names, *np.transpose([UA, lit, dark]))))
    found = np.column_stack([read.bias_ua, read.counts_cps, read.dark_cps])
    assert np.array_equal(found.T, [UA, lit, dark])


@pytest.mark.parametrize("plateau", [40_000, 64_000, 65_400, 100_000, 200_000])
@pytest.mark.parametrize("latches", [False, True])
def test_a_bias_curve_that_wrapped_is_put_right_and_one_that_latched_is_not(rng, plateau, latches):
    counts = rates(rng, plateau)[0]
    if latches:
        counts[-5:] = [300, 20, 0, 0, 0]
    read = read_bias(*write("b.csv", "bias_uA,counts_cps\n" + lines(UA, counts % 65536)))
    assert np.array_equal(read.counts_cps.ravel(), counts)
    assert ("wrapped_counts" in codes(read)) == (counts.max() > 65535)


def test_a_block_of_values_is_taken_as_such_when_told(rng):
    n, mv = heights_mv(rng, 3000)
    assert_sorted(labctl.classify(array("v.npy", mv.reshape(-1, 30)), holds="values"), n)


@pytest.mark.parametrize("behind", [np.arange(500)[:, None], np.zeros((500, 20))])
def test_columns_behind_the_samples_are_left_out(rng, behind):
    n, block = traces_mv(rng, 500)
    result = labctl.classify(array("t.npy", np.hstack([block + 300, behind])))
    assert_sorted(result, n)
    assert result.read_as == "500 traces of 48 samples, one in each row up to column 48"


def test_results_and_refusals_say_what_was_used(rng):
    block = traces_mv(rng, 500)[1]
    result = labctl.classify(array("t.npy", np.concatenate([block, 0 * block[:200]])))
    assert result.read_as.startswith("500 traces")
    with pytest.raises(InputError, match="read as 900 pulses with a value each"):
        labctl.classify(array("v.npy", rng.normal(size=900)))


@pytest.mark.parametrize("head", ["Source,height\n", "input,height\n", ""])
def test_a_column_that_takes_turns_is_pointed_out(rng, head):
    (n, bright), (_, dim) = heights_mv(rng, 1500), heights_mv(rng, 1500, 0.3)
    files = write("v.csv", head + lines([1, 2] * 1500, np.ravel([bright, dim], "F")))
    warnings = labctl.classify(files, value="2").warnings
    [where] = [w.message.split('"')[1] for w in warnings if w.code == "mixed_channels"]
    assert_sorted(labctl.classify(files, value="2", table=TableOptions(where=where)), n)


def test_buffers_that_were_read_twice_count_once(rng):
    n, mv = heights_mv(rng, 3000)
    result = labctl.classify(array("v.npy", np.repeat(mv.reshape(-1, 100), 2, axis=0).ravel()))
    assert_sorted(result, n)
    assert "repeated_records" in codes(result)


def test_a_short_end_in_another_unit_is_refused(rng):
    mv = heights_mv(rng, 3000)[1]
    mv[-80:] /= 1000
    with pytest.raises(InputError, match="as with mV and V"):
        labctl.classify(array("v.npy", mv))


@pytest.mark.parametrize("bins", [70, 100, 140])
def test_narrow_peaks_that_wrapped_are_pointed_out(rng, bins):
    counts, edges = np.histogram(heights_mv(rng, 2_000_000)[1], bins, (-7, 72))

    def warnings(counts):
        text = "height,counts\n" + lines((edges[1:] + edges[:-1]) / 2, counts)
        return codes(labctl.classify(write("h.csv", text), first=0, descending=False))

    assert warnings(counts % 65536) & {"maybe_wrapped", "wrapped_counts"}
    sound = rng.binomial(counts, 60_000 / counts.max())
    assert not warnings(sound) & {"maybe_wrapped", "wrapped_counts"}


@pytest.mark.parametrize("noise", [0.1, 0.2, 0.3])
@pytest.mark.parametrize("baseline", [0, 30, 30.5])
def test_quiet_traces_are_not_sorted_by_their_grid(rng, noise, baseline):
    n, time = rng.poisson(0.6, 3000), np.maximum(made.TIMES_NS, 0) / 9
    pulses = rng.normal(10 * n, 0.5)[:, None] * time * np.exp(1 - time)
    files = array("t.npy", np.rint(rng.normal(baseline + pulses, noise)).astype("i1"))
    assert_sorted(result := labctl.classify(files, holds="traces", save_cuts="c.json"), n)
    assert "quiet_traces" in codes(result)
    assert_sorted(again := labctl.classify(files, holds="traces", cuts="c.json"), n)
    assert ("poor_fit" in codes(again)) == ("poor_fit" in codes(result))
