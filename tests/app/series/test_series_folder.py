"""A series' folder after a kill, an edit or a renaming."""

import json
import sys

import h5py
import pytest

import labctl
from labctl.disk import write_text
from labctl.errors import InputError, MeasurementError
from labctl.runs import layout
from tests.app.helpers import NO_CHECKS, stop_at
from tests.app.samples import unpacked

pytestmark = pytest.mark.usefixtures("no_figures", "few_refits")

QUICK = NO_CHECKS | {"thresholds.levels_v": [0.04], "sweep.mu": [1], "calibration.readings": 2}
QUICK |= {"simulation.pixel_efficiencies": [0.8], "limits.max_ramp_ua_per_s": 1000}
BIAS = "detector.bias_ua"


def edit(folder, change):
    path = folder / "series.json"
    document = json.loads(path.read_text("utf-8"))
    change(document)
    path.write_text(json.dumps(document, indent=1), "utf-8")


def test_a_member_killed_after_its_last_record_is_joined_and_gets_its_report(cli, tmp_path):
    folder = unpacked("series", tmp_path)
    outcome = cli("resume", folder, "--json")
    assert outcome.status == 0
    assert [warning["code"] for warning in outcome.json["warnings"]] == ["simulated"]
    assert not list(folder.glob("*.journal"))
    assert (folder / "1-7-uA.html").is_file()
    with h5py.File(folder / "1-7-uA.h5") as file:
        assert (file.attrs["status"], len(file["sweep"])) == ("complete", 2)

    (folder / "1-7-uA.html").unlink()  # as after a kill between joining and drawing
    assert cli("resume", folder).status == 0
    assert (folder / "1-7-uA.html").is_file()


def test_a_member_that_cannot_be_joined_costs_no_other(cli, tmp_path, monkeypatch):
    folder, write_record = unpacked("series", tmp_path), layout.write_record

    def refusing(file, record):
        if "1-7-uA" in file.filename:
            raise RuntimeError("Unspecified error")
        write_record(file, record)

    monkeypatch.setattr("labctl.runs.layout.write_record", refusing)
    outcome = cli("resume", folder, "--json")
    assert (outcome.status, outcome.json["status"]) == (1, "complete")
    assert "Unspecified error" in outcome.json["runs"][0]["warnings"][-1]["message"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda member: member["values"].update({BIAS: 9}), "= 9, but 7.0 in its settings"),
        (lambda member: member["values"].update({"detector.colour": 1}), "lacks detector.colour"),
        (lambda member: member["settings"].pop("detector"), "lacks detector.bias_ua"),
        (lambda member: member["settings"]["detector"].pop("bias_ua"), "lacks detector.bias_ua"),
        (lambda member: member["settings"].update(sweep=3), "is damaged"),
    ],
)
def test_a_member_that_contradicts_itself_is_refused(tmp_path, change, words):
    folder = unpacked("series", tmp_path)
    edit(folder, lambda document: change(document["members"][0]))
    for command in (labctl.show, labctl.write_report, labctl.resume):
        with pytest.raises(InputError, match=words):
            command(folder)


def test_a_run_is_never_shown_under_a_value_that_it_was_not_measured_with(tmp_path):
    def relabel(document):
        first = document["members"][0]
        first["values"][BIAS] = first["settings"]["detector"]["bias_ua"] = 9

    edit(folder := unpacked("series", tmp_path), relabel)
    first = labctl.show(folder).runs[0]
    assert (first.status, first.figures) == ("unreadable", {})
    assert "measured with detector.bias_ua = 7.0" in first.warnings[0].message


@pytest.mark.parametrize("file", ["1-7-uA.h5", "1-7-UA.h5"])  # Windows ignores the case
def test_two_members_cannot_share_a_file(tmp_path, file):
    folder = unpacked("series", tmp_path)
    edit(folder, lambda document: document["members"][1].update(file=file))
    for command in (labctl.show, labctl.resume):
        with pytest.raises(InputError, match=r"members 1/\d .* and 2/\d .* both have the file"):
            command(folder)


def test_an_edited_member_is_measured_under_its_new_value_only(tmp_path):
    def lower(document):
        del document["checksum"]
        second = document["members"][1]
        second["values"][BIAS] = second["settings"]["detector"]["bias_ua"] = 7

    folder, told = tmp_path / "s", []
    with pytest.raises(KeyboardInterrupt):
        labctl.run_series(
            vary={BIAS: [9, 10]}, out=folder, overrides=QUICK, progress=stop_at("point 1/1")
        )
    edit(folder, lower)
    with pytest.raises(InputError, match=r'Change that to "file": "2-7-uA\.h5"'):
        labctl.resume(folder)
    edit(folder, lambda document: document["members"][1].update(file="2-7-uA.h5"))
    assert labctl.resume(folder, progress=told.append, report=False).status == "complete"
    texts = " ".join(progress.text for progress in told)
    assert ("2/2 (7 µA)" in texts, "2/2 (10 µA)" in texts) == (True, False)


def test_nobody_is_asked_for_another_wavelength_than_the_member_has(tmp_path):
    def ask_for(wavelength_nm):
        request = {"text": "Feed the bench.", "action": "wavelength", "value": wavelength_nm}
        edit(folder, lambda document: document["members"][0].update(requests=[request]))

    folder = unpacked("series", tmp_path)
    ask_for(1310)
    with pytest.raises(InputError, match="ask a person for 1310"):
        labctl.resume(folder)
    ask_for(1550)
    assert labctl.resume(folder, report=False).status == "complete"


def test_an_edit_cannot_hide_that_a_series_is_simulated(tmp_path):
    folder = unpacked("series", tmp_path)
    edit(folder, lambda document: document["members"][0]["settings"].pop("simulation"))
    assert labctl.show(folder).simulated


def test_any_edit_of_a_new_series_is_noticed_and_the_way_out_works(tmp_path):
    folder = tmp_path / "s"
    labctl.run_series(vary={BIAS: [9, 10]}, out=folder, overrides=QUICK, report=False)
    edit(folder, lambda document: None)  # only laid out anew
    assert labctl.show(folder).status == "complete"

    edit(folder, lambda document: document["members"].pop())
    with pytest.raises(InputError, match="has been changed"):
        labctl.show(folder)
    lines = (folder / "series.json").read_text("utf-8").splitlines()
    kept = [line for line in lines if '"checksum"' not in line]
    (folder / "series.json").write_text("\n".join(kept), "utf-8")
    assert len(labctl.show(folder).runs) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="there a folder in use cannot be renamed")
@pytest.mark.parametrize("moment", ["measuring", "the first report", "the last report"])
def test_a_folder_renamed_meanwhile_is_not_made_again(tmp_path, monkeypatch, moment):
    old, new = tmp_path / "old", tmp_path / "new"
    pages = []

    def follow(progress):
        if moment == "measuring" and progress.text.startswith("point 1/1 in member 1/2"):
            old.rename(new)

    def writing_a_page(path, text):
        pages.append(path)
        if len(pages) == {"the first report": 1, "the last report": 3}.get(moment):
            old.rename(new)
        write_text(path, text)

    monkeypatch.setattr("labctl.report.page.write_text", writing_a_page)
    with pytest.raises(MeasurementError, match="moved, renamed or deleted") as stop:
        labctl.run_series(vary={BIAS: [9, 10]}, out=old, overrides=QUICK, progress=follow)
    assert not old.exists()
    assert "the folder's new name" in stop.value.__notes__[-1]

    result = labctl.resume(new)
    assert [run.to_json()["sittings"] for run in result.runs] == [1, 1]  # nothing was lost
    assert sorted(path.suffix for path in new.iterdir()) == [
        *[".csv", ".h5", ".h5"],
        *[".html", ".html", ".html", ".json"],
    ]
