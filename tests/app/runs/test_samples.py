"""What release 0.2.0 stored still opens, replays and resumes. The truth is that of its twins."""

from statistics import NormalDist

import numpy as np
import pytest

import labctl
from labctl.campaign import steps
from labctl.readouts.thresholds import procedure as thresholds
from tests.app.helpers import PAPER
from tests.app.samples import RELEASE_0_2, unpacked

pytestmark = pytest.mark.usefixtures("no_figures", "few_refits")


def checksums(run):
    return {key: record.checksum() for key, record in run.records.items()}


@pytest.mark.parametrize(
    ("name", "status", "records", "points"),
    [
        ("rough.h5", "complete", 36, 3),
        ("edge.h5", "complete", 36, 2),
        ("killed.h5", "died", 19, 2),
        ("stuck.h5", "complete", 19, 2),
    ],
)
def test_a_run_opens_whole(tmp_path, name, status, records, points):
    run = labctl.load_run(unpacked(name, tmp_path))
    assert (run.status, run.damaged) == (status, ())
    assert (len(run.records), len(run.points)) == (records, points)


@pytest.mark.parametrize("name", ["rough.h5", "edge.h5"])
def test_a_complete_run_replays_and_needs_no_resuming(tmp_path, name):
    path = unpacked(name, tmp_path)
    before = path.read_bytes()
    replayed = labctl.replay(path)
    assert replayed.differences == ()
    assert {"checks/split1", "checks/split2", "checks/split3"} < set(replayed.result.run.records)

    fit = labctl.resume(path, report=False).fit
    assert abs(fit.total_efficiency - PAPER.sum()) < 2 * fit.total_efficiency_sigma < 0.1
    assert path.read_bytes() == before


def test_every_run_that_a_user_is_given_has_its_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(steps, "_STEPS", dict(steps._STEPS))
    path, given = unpacked("stuck.h5", tmp_path), []
    labctl.step("trace", analysis=lambda run: given.append(run) or {})(print)
    given += [labctl.load_run(path), labctl.show(path).run, labctl.resume(path, report=False).run]
    assert len(given) == 5  # `show` and `resume` have each called the analysis
    for run in given:
        assert isinstance(run, labctl.Run)
        assert [sample.pulses for sample in run.counts().samples] == [10**7] * 2


def test_a_killed_run_replays_resumes_and_replays_again(tmp_path):
    path = unpacked("killed.h5", tmp_path)
    before = checksums(labctl.load_run(path))
    assert labctl.replay(path).differences == ()

    result = labctl.resume(path, report=False)
    assert (result.status, len(result.run.points)) == ("complete", 3)
    assert before.items() < checksums(result.run).items()
    assert "checks/split3" in result.run.records
    assert result.fit.efficiencies == pytest.approx([0.2, 0.5], abs=0.01)
    assert labctl.replay(path).differences == ()


def test_replay_follows_a_record_of_that_release_which_cannot_answer(tmp_path, monkeypatch):
    monkeypatch.setattr(
        thresholds, "dwell_s", lambda settings: 0.05
    )  # a longer look at the windows
    replayed = labctl.replay(unpacked("killed.h5", tmp_path))
    assert replayed.agrees
    assert "thresholds/windows1" in replayed.followed


def test_a_series_opens_and_resumes(tmp_path):
    folder = unpacked("series", tmp_path)
    assert [run.status for run in labctl.show(folder).runs] == ["complete", "died", "waiting"]

    result = labctl.resume(folder, report=False)
    assert result.status == "complete"
    for run, bias_ua in zip(result.runs, (7, 9, 10), strict=True):
        true = 0.8 * NormalDist(6.5, 0.78).cdf(bias_ua)  # the twin's curve
        assert run.figures["total_efficiency"].value == pytest.approx(true, rel=0.02)
    assert labctl.replay(result.runs[1].path).differences == ()


def test_cuts_sort_new_pulses(tmp_path):
    random = np.random.default_rng(1)
    photons = np.minimum(random.poisson(1.0, 5000), 3)
    pairs = np.outer(photons, [1, -1]) + random.normal(0, 0.2, (len(photons), 2))
    np.savetxt(tmp_path / "pairs.csv", pairs, delimiter=",", header="rise,fall", comments="")
    result = labctl.classify(tmp_path / "pairs.csv", cuts=RELEASE_0_2 / "cuts.json")
    fractions = [each.fraction for each in result.classes]
    assert fractions == pytest.approx(np.bincount(photons) / len(photons), abs=0.002)
