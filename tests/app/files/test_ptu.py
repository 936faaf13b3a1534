import tracemalloc

import numpy as np
import pytest
from ptufile import PtuFile

from labctl.errors import InputError
from labctl.files.imports import ptu_records
from labctl.files.imports.ptu import read_ptu
from tests.app.files import made_tags
from tests.app.files.made_tags import T2, T3, write_ptu


def read(path, **options):
    return read_ptu(path, lambda *_: None, **options)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(ptu_records, "BLOCK_RECORDS", 37)


# As published with the files: records, duration, sync rate, overflows, first and last photon.
PUBLISHED = {
    "v30_t2.ptu": (
        (435_319, 5, 0, 129_754, 24_433_765, 4_999_964_931_763),
        {"counts": [305_565], "smallest_gap_ps": [81_134]},
    ),
    "200204_HH400_T2_320MHz_HBT.timeres": (
        (409_482, 1, 0, 25_463, 8_584_904, 999_986_166_686),
        {"counts": [159_298, 224_721], "smallest_gap_ps": [77_959, 77_972]},
    ),
    "200213_HH400_T3_80MHz_HBT.timeres": (
        (561_879, 5, 80_028_680, 165_553, 13_049, 400_137_390),
        {
            "counts": [160_953, 235_373],
            "delay_sum_bins": [55_323_530, 65_437_777],
            "peak_bin": [338, 273],
        },
    ),
    "200204_HH400_T3_320MHz_HBT.timeres": (
        (456_812, 10, 79_919_520, 3_549, 9, 3_634_264),
        {
            "counts": [186_647, 266_616],
            "delay_sum_bins": [3_022_380_244, 4_330_558_005],
            "peak_bin": [16_081, 1_349],
        },
    ),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_real_files_show_their_published_figures(cli, shared_data, name):
    imported = cli("import", shared_data / "ptu_files" / name, "--out", "run.h5")
    assert f"reading {name}: 100 %" in imported.err
    shown = cli("show", "run.h5", "--json").json
    (found,) = shown["steps"]["imported"]["acquisitions"]
    keys = ("records", "duration_s", "rate_hz", "overflows", "first_photon", "last_photon")
    assert tuple(found[key] for key in keys) == PUBLISHED[name][0]
    for key, values in PUBLISHED[name][1].items():
        assert [channel[key] for channel in found["channels"]] == values
    assert (shown["fit"], shown["points"]) == (None, [])
    contradicts = ["header_contradicted"] * ("T3_320MHz" in name)
    assert [warning["code"] for warning in shown["warnings"]] == [*contradicts, "not_fitted"]


def test_two_real_detectors_are_not_taken_for_thresholds(cli, shared_data):
    path = shared_data / "ptu_files" / "200213_HH400_T3_80MHz_HBT.timeres"
    refused = cli("import", path, "--levels", "2,1", "--mu", "0.1", "--out", "run.h5")
    assert (refused.status, "are not thresholds" in refused.err) == (2, True)

    options = ["--levels", "pixels", "--window-ns", "4", "--window-centres-ns", "6"]
    (point,) = cli("import", path, *options, "--out", "run.h5", "--json").json["points"]
    with PtuFile(path) as file:
        tags = file.decode_records()
    tags = tags[(tags["dtime"] >= 250) & (tags["dtime"] < 500)]
    a, b = (set(tags["time"][tags["channel"] == n].tolist()) for n in (0, 1))
    assert point["clicks"] == [5 * 80_028_680 - len(a | b), len(a ^ b), len(a & b)]


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("record_type", ptu_records.LAYOUTS, ids=hex)
def test_every_type_of_record_agrees_with_ptufile(tmp_path, record_type):
    rng, is_t3 = np.random.default_rng(1), record_type & 0xF00 == 0x300
    if record_type & 0xFF == 3:
        raw = rng.integers(1, 5, 600) << 28 | rng.integers(0, 1 << 28, 600)
        overflow, marker = 0xF0000000, 0xF0010001
    else:
        raw = rng.integers(0, 4, 600) << 25 | rng.integers(0, 1 << 25, 600)
        overflow, marker = 0xFE000000 | rng.integers(0, 5, 600), 0x82000005
    raw = np.select([rng.random(600) < 0.3, rng.random(600) < 0.05], [overflow, marker], raw)
    path = write_ptu(tmp_path / "a.ptu", record_type, raw, 1e-6 if is_t3 else 4e-12)
    with PtuFile(path) as file:
        tags = file.decode_records()
    photons, found = tags[tags["channel"] >= 0], read(path).acquisition
    assert found.totals.tolist() == np.bincount(photons["channel"]).tolist()
    assert found.markers == np.count_nonzero(tags["marker"]) > 0
    assert found.overflows == 600 - len(photons) - found.markers
    ends = photons["time"][[0, -1]] * (1 if is_t3 else 4)
    assert [found.first_photon, found.last_photon] == ends.tolist()
    if is_t3:
        expected = np.zeros_like(found.histograms)
        np.add.at(expected, (photons["channel"], photons["dtime"]), 1)
        assert np.array_equal(found.histograms, expected)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(("sync_key", "sync_channel"), [(64, None), (3, 3)])
def test_a_t2_sync_is_no_photon_and_times_the_others(tmp_path, sync_key, sync_channel):
    clicked = made_tags.fired([0.5, 0.4], 1.0, 1500)
    clicked[300:900] = False  # whole blocks with nothing but syncs
    channel, pulse, delay_ps = made_tags.tags_of(clicked, [20_000, 90_000])
    path = made_tags.write_t2(tmp_path / "a.ptu", channel, pulse, delay_ps, 1500, sync_key)
    found = read(path, sync_channel=sync_channel).acquisition
    expected = np.zeros_like(found.histograms)
    np.add.at(expected, (channel, delay_ps // 100), 1)
    assert np.array_equal(found.histograms, expected)
    assert (found.pulses, found.totals.tolist()) == (1500, clicked.sum(axis=0).tolist())


def test_photons_long_after_a_sync_are_counted_and_named(tmp_path):
    records = [64 << 25, 500, *range(20_000_000, 20_000_030)]
    reading = read(write_ptu(tmp_path / "a.ptu", T2, records, 1e-12))
    assert (reading.acquisition.totals[0], reading.acquisition.histograms.sum()) == (31, 1)
    assert "30 of the 31 photons" in reading.warnings[0].message


def test_a_t3_file_with_no_duration_says_how_its_pulses_were_found(tmp_path):
    reading = read(write_ptu(tmp_path / "a.ptu", T3, [5, 0xFE000002, 7], 1e-7))
    assert (reading.acquisition.pulses, reading.warnings[0].code) == (2056, "assumed_pulses")


def test_a_header_left_by_a_crash_is_read_with_a_warning(tmp_path):
    path = tmp_path / "a.ptu"
    path.write_bytes(made_tags.ptu_header(T3, 0, 1e-7) + np.arange(5, dtype="<u4").tobytes())
    reading = read(path)
    assert (reading.acquisition.records, reading.acquisition.pulses) == (5, None)
    assert "has 5 records, not 0" in reading.warnings[0].message


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:-5], "cut off or damaged: it has 8 of the 10 records"),
        (lambda data: data[:100], "its header has no end"),
        (lambda data: b"", "not a PTU file"),
        (lambda data: b"PQHISTO\0" + data[8:], "not a PTU file"),
        (lambda data: data.replace(b"\x07\x03\x01\0", b"\x09\x03\x01\0"), "does not know"),
        (lambda data: data.replace(b"GlobalRes", b"Global___"), "no usable MeasDesc_Global"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, spoil, message):
    path = write_ptu(tmp_path / "a.ptu", T3, range(10), 1e-7)
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        read(path)


def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(ptu_records, "BLOCK_RECORDS", 10_000)
    peaks = []
    for repeats in (20_000, 200_000):
        path = write_ptu(tmp_path / "a.ptu", T2, np.tile([64 << 25, 9, 0xFE000001], repeats), 1e-12)
        tracemalloc.start()
        assert read(path).acquisition.syncs == repeats
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]
