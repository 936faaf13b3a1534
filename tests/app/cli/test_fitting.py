import numpy as np
import pytest

from labctl.files.detector_file import read_detector
from tests.app.analysis.made_counts import PAPER, made_counts


@pytest.fixture
def table(tmp_path):
    rows = [",".join(map(str, [s.mu, *s.clicks])) for s in made_counts(exact=True).samples]
    path = tmp_path / "counts.csv"
    path.write_text("\n".join(["mu,n0,n1,n2,n3,n4", *rows]), encoding="utf-8")
    return path


def test_fit_prints_tables_and_says_what_it_assumed(cli, table):
    done = cli("fit", table)
    assert done.status == 0
    assert "92.4 ± 2.3 %" in done.out
    assert "--mu-uncertainty" in done.err


def test_fit_takes_the_errors_of_mu_and_writes_a_detector_file(cli, table):
    flags = ["--mu-uncertainty", 0.01, "--mu-scatter", 0, "--max-photons", 3, "--rows", "2-5"]
    fit = cli("fit", table, *flags, "--out", "detector.json", "--json").json
    assert fit["warnings"] == []
    assert fit["total_efficiency_sigma"] == pytest.approx(0.01 * PAPER.sum(), rel=1e-3)
    assert np.shape(fit["p_matrix_sigma"]) == (5, 4)
    assert len(fit["samples"]) == 4
    assert read_detector("detector.json").efficiencies == pytest.approx(PAPER, rel=1e-3)


@pytest.mark.parametrize(
    "flags",
    [["--out", "counts.csv"], ["--pixels", 3], ["--mu-uncertainty", 2.5], ["--mu-scatter", "nan"]],
)
def test_fit_refuses_bad_flags_and_leaves_its_input(cli, table, flags):
    before = table.read_bytes()
    assert cli("fit", table, *flags).status == 2
    assert table.read_bytes() == before


def test_matrix(cli):
    printed = cli("matrix", "--efficiencies", "0.5,0.25", "--max-photons", 2, "--json").json
    expected = [[1, 0.25, 0.0625], [0, 0.75, 0.6875], [0, 0, 0.25]]
    assert np.array(printed["p_matrix"]) == pytest.approx(np.array(expected))


@pytest.mark.parametrize("efficiencies", ["0.6,0.6", "25,30", "-0.1", "nan", "a,b", ""])
def test_matrix_refuses_impossible_pixels(cli, efficiencies):
    done = cli("matrix", f"--efficiencies={efficiencies}")
    assert done.status == 2
    assert "efficienc" in done.err
