"""`labctl classify` on each kind of file, and on published data."""

import json
import struct
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest

import labctl
from labctl import InputError
from tests.app.analysis.made_pulses import heights, traces

SAMPLE = Path(__file__).parents[2] / "samples" / "cuts-v1.json"
N, BLOCK = traces(np.random.default_rng(0), 1500, rail=-3600)
CLIPPED = BLOCK.min(axis=1) == -3600
TRUE = np.bincount(np.minimum(N[~CLIPPED], 3)).tolist()


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fractions(result):
    return [one.fraction for one in result.classes]


def save(name, header, *columns):
    np.savetxt(name, np.transpose(columns), "%.7g", ",", header=header, comments="")
    return name


def lecroy(name, block):
    """A sequence by LeCroy's template 2.3, with 16 bits and 1 V a step."""
    head = bytearray(b"WAVEDESC".ljust(346, b"\0"))
    struct.pack_into("<hhi", head, 32, 1, 1, 346)
    for place, number in {60: block.nbytes, 116: block.size, 144: len(block)}.items():
        struct.pack_into("<i", head, place, number)
    struct.pack_into("<f", head, 156, 1.0)
    Path(name).write_bytes(b"#9000000000" + head + block.astype("<i2").tobytes())
    return name


def as_file(kind):
    if kind == "trc":
        return [lecroy("a.trc", BLOCK[:700]), lecroy("b.trc", BLOCK[700:])]
    if kind == "npz":
        np.savez_compressed("t.npz", volts=BLOCK, time=np.arange(200))
    elif kind == "h5":
        with h5py.File("t.h5", "w") as file:
            file.create_dataset("scope/ch1", data=BLOCK.astype(">f4"), chunks=(100, 50))
    else:
        np.save(f"t.{kind}", np.asfortranarray(BLOCK) if kind == "fortran.npy" else BLOCK)
    return [f"t.{kind}"]


@pytest.mark.parametrize("kind", ["npy", "fortran.npy", "npz", "h5", "trc"])
def test_traces_are_sorted_and_the_clipped_ones_counted(kind):
    found = labctl.classify(as_file(kind), value="height").to_json()
    assert (found["lights"][0]["assigned"], found["clipped"]) == (TRUE, CLIPPED.sum())
    assert [one["centre"] for one in found["classes"][:3]] == pytest.approx([0, 990, 1980], abs=30)


def test_the_command_compares_values_draws_and_saves(cli):
    outcome = cli("classify", *as_file("npy"), "--json", "--save-cuts", "c.json", "--out", "n.csv")
    found = outcome.json
    assert (list(found["compared"]), found["resolved"]) == (["height", "area", "pc1"], 3)
    assert np.sum(found["confusion"], axis=0) == pytest.approx(1)
    assert Path(found["figure"]).read_bytes().startswith(b"\x89PNG")
    assert f"{CLIPPED.sum()} clipped traces" in outcome.err
    row = Path("n.csv").read_text("utf-8-sig").splitlines()[1].split(",")
    assert [int(cell) for cell in row[:4]] == pytest.approx(np.bincount(np.minimum(N, 3)), abs=3)
    assert labctl.classify("t.npy", cuts="c.json").tally.assigned.tolist() == [TRUE]


def test_the_sample_of_cuts_sorts_an_oscilloscopes_tables():
    picked = [np.flatnonzero(n == N)[0] for n in (1, 1, 2, 0)]
    files = [
        save(f"{i}.csv", "TIME,CH1", np.arange(200) * 2e-11, BLOCK[k]) for i, k in enumerate(picked)
    ]
    assert labctl.classify(files, cuts=SAMPLE).tally.assigned.tolist() == [[1, 2, 1, 0]]
    with pytest.raises(InputError, match="4 traces are too few"):
        labctl.classify(files)


def test_saved_cuts_need_no_more_memory_for_a_longer_file():
    peaks = []
    for copies in (4, 40):
        np.save("t.npy", np.tile(BLOCK, (copies, 1)))
        tracemalloc.start()
        assert labctl.classify("t.npy", cuts=SAMPLE).tally.assigned[0, 1] == copies * TRUE[1]
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_values_and_histograms_in_each_form():
    n, values = heights(np.random.default_rng(1), 6000, top=2)
    counts, edges = np.histogram(values, 150, (4, 9))
    centres, filled = (edges[1:] + edges[:-1]) / 2, counts > 0
    np.savez("h.npz", edges=edges, counts=counts)
    np.save("r.npy", np.rec.fromarrays([n, values], names="n,area"))
    forms = {
        save("lone.csv", "", values): {},
        save("index.csv", "index,height", np.arange(6000), values): {},
        save("named.csv", "time,height", np.arange(6000) * 0.5, values): {"value": "height"},
        save("h.csv", "channel,counts", centres, counts): {},
        save("sparse.csv", "x,y,z", *np.array([centres, centres, counts])[:, filled]): {
            "counts": "z"
        },
        "h.npz": {"counts": "counts"},
        "r.npy": {"value": "area"},
    }
    for name, flags in forms.items():
        found = labctl.classify(name, first=0, **flags)
        assert fractions(found) == pytest.approx(np.bincount(n) / 6000, abs=0.015), name


def test_cuts_remember_their_column_and_suit_bare_numbers_too():
    values = heights(np.random.default_rng(1), 4000, top=2)[1]
    table = save("a.csv", "area,height", values**2, values)
    found = labctl.classify(table, value="height", first=0, save_cuts="c.json")
    np.save("bare.npy", values)
    for name in (table, "bare.npy"):
        assigned = labctl.classify(name, cuts="c.json").tally.assigned[0]
        assert assigned.tolist() == np.bincount(np.digitize(values, found.cuts)).tolist()
    with pytest.raises(InputError, match="no column 'height'"):
        labctl.classify(save("b.csv", "area", values), cuts="c.json")


def test_known_light_goes_on_to_a_fit_and_its_table_to_other_commands():
    rng, files, mu = np.random.default_rng(2), ["a.npy", "b.npy"], [0.7, 3.0]
    for name, mean in zip(files, mu, strict=True):
        clicks = (rng.random((100_000, 2)) < 1 - np.exp(-mean * np.array([0.2, 0.6]))).sum(axis=1)
        np.save(name, 3 + clicks + rng.normal(0, 0.2, 100_000))
    fit = labctl.classify(files, mu=mu, first=0, out="n.csv").fit
    assert fit.efficiencies == pytest.approx([0.2, 0.6], abs=0.01)
    again = labctl.fit("n.csv", replicas=0)
    assert again.efficiencies == pytest.approx(fit.efficiencies, abs=2e-5)  # 0.01 σ
    assert "corrected_counts" in [warning.code for warning in again.warnings]


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("objects.npy", {}, "never unpickles"),
        ("cut.npy", {}, "cut off"),
        ("cut.trc", {}, "cut off"),
        ("nan.npy", {}, "NaN"),
        ("nan.npy", {"cuts": SAMPLE}, "NaN"),
        ("missing.npy", {}, "does not exist"),
        ("two.csv", {}, "--value"),
        ("two.csv", {"value": "c"}, "no column 'c'"),
        ("two.csv", {"value": "a", "cuts": SAMPLE}, "traces of 200 samples"),
        ("two.csv", {"value": "a", "mu": [1, 2]}, "2 values for 1"),
        ("two.csv", {"value": "a", "mu": -1}, "from 0"),
        ("t.npy", {"out": "two.csv"}, "stays"),
        ("t.npy", {"save_cuts": "t.npy"}, "stays"),
        ("t.npy", {"cuts": "two.csv"}, "not a file of cuts"),
        ("t.npy", {"cuts": "newer.json"}, "version 2"),
        ("t.npy", {"cuts": "edited.json"}, "out of order"),
    ],
)
def test_bad_input_is_refused(name, flags, message):
    np.save("objects.npy", np.array([Trap()]))
    np.save("t.npy", BLOCK)
    np.save("nan.npy", np.where(BLOCK[9, 70] == BLOCK, np.nan, BLOCK))
    Path("cut.npy").write_bytes(Path("t.npy").read_bytes()[:-400])
    Path("cut.trc").write_bytes(Path(lecroy("cut.trc", BLOCK)).read_bytes()[:-400])
    save("two.csv", "a,b", [0.3, 0.1, 0.2], [1.5, 2, 3])
    cuts = json.loads(SAMPLE.read_text("utf-8"))
    Path("newer.json").write_text(json.dumps(cuts | {"format_version": 2}))
    Path("edited.json").write_text(json.dumps(cuts | {"cuts": cuts["cuts"][::-1]}))
    with pytest.raises(InputError, match=message):
        labctl.classify(name, **flags)
    assert not Path("unpickled").exists()


@pytest.mark.parametrize(("name", "counts"), [("marginals.csv", "t_B"), ("hist2d.csv", None)])
def test_a_nanowires_edge_times(shared_data, name, counts):
    path = shared_data / "caltech_edge_timing" / name
    found = labctl.classify(path, counts=counts, first=1, descending=True)
    assert fractions(found)[:3] == pytest.approx(np.array([22930, 26523, 20073]) / 88819, abs=0.01)


def test_a_silicon_photomultipliers_spectrum(shared_data):
    found = labctl.classify(shared_data / "bicocca_sipm" / "54v.CSV")
    assert found.rule.levels[0] == 0
    assert np.diff(found.tally.centres[:9]).mean() == pytest.approx(158.10, rel=0.01)


def test_a_silicon_photomultipliers_traces(shared_data):
    found = labctl.classify(shared_data / "sipm_waveforms" / "waveforms.npz")
    assert found.rule.levels == (0, 1, 2, 3)
    assert found.tally.assigned[0, :3] == pytest.approx([129, 6468, 267], abs=15)
    assert 4600 < found.classes[3].centre < 6000
    assert 40 < found.clipped[0] < 80
