"""Each refusal of a table that names a flag is followed, and the file then reads rightly."""

import re
from pathlib import Path

import numpy as np
import pytest

from labctl.errors import InputError
from labctl.files import tables
from labctl.files.tables.bias_table import read_bias
from labctl.files.tables.counts_table import read_counts
from labctl.files.tables.curve_table import read_histograms
from labctl.files.tables.table_options import TableOptions
from tests.app.files.test_counts_table import CLEAN, HEAD, ODDS, ROWS, TAILS
from tests.app.files.test_histogram_forms import saved


def counts(path, need_mu=True, **flags):
    found = read_counts(path, TableOptions(**flags), need_mu=need_mu)
    return [(sample.mu, sample.clicks) for sample in found.samples] == CLEAN


def unknown_light(path, **flags):
    return read_counts(path, TableOptions(**flags), need_mu=False).samples[0].clicks == (40, 57)


def bias(path, bias=None, counts=None, resistance_ohm=None, **flags):
    table = TableOptions(**flags)
    found = read_bias(path, table, bias=bias, counts=counts, resistance_ohm=resistance_ohm)
    return np.allclose(found.bias_ua, [8, 9]) and found.counts_cps.tolist() == [[20], [40]]


def histogram(path, bin_ps=None, **flags):
    found = read_histograms(path, TableOptions(**flags), bin_ps=bin_ps)
    same = [each.tolist() for each in found.counts.values()] == [[5, 1234, 7]]
    return same and np.allclose(np.diff(found.time_ps), 4)


MATRIX = [[mu, *clicks] for mu, clicks in CLEAN]
REFUSALS = [
    (counts, TAILS, {"clicks": "cumulative"}),
    (counts, "mu,pulses,ch1,ch2\n" + TAILS, {"clicks": "cumulative"}),
    (counts, HEAD + ODDS, {"pulses": 10_000}),
    (counts, "mu,c1,c2\n0.5,4000,1000\n2,8500,4000\n", {"pulses": 10_000}),
    (counts, "0.5,2\n6000,1500\n3000,4500\n1000,4000\n", {"states_in": "columns"}),
    (counts, "mu;n0;n1;n2\n5e-1;6,000;3000;1000\n2;1500;4500;4000\n", {"decimal": "point"}),
    (counts, HEAD + ROWS + "3,900,41", {"rows": "1-2"}),
    (counts, HEAD + "0.1,x,2,3\n" + ROWS, {"rows": "2-"}),
    (counts, HEAD + "0.1,0,0,0\n" + ROWS, {"rows": "2-"}),
    (counts, HEAD + ROWS + "mu,pulses,c1,c2\n" + TAILS, {"rows": "1-2"}),
    (counts, HEAD + ROWS.replace("\n", ",7\n"), {"columns": "1-4"}),
    (counts, "mu,n0,n1,n2,n2\n" + ROWS.replace("\n", ",7\n"), {"columns": "1-4"}),
    (counts, "mu,n0,n1,n2,μ\n" + ROWS.replace("\n", ",7\n"), {"columns": "1-4"}),
    (counts, "1,0.5,6000,3000,1000\n4,2,1500,4500,4000\n", {"columns": "2-"}),
    (counts, saved(np.savez, a=MATRIX, b=np.ones((2, 4))), {"sheet": "a"}),
    (unknown_light, "3,40,57\n", {"has_mu": True}),
    (bias, "bias_V,rate\n0.8,20\n0.9,40\n", {"resistance_ohm": 1e5}),
    (bias, "Voltage (mV),Trigger (V),rate\n80,1,20\n90,1,40\n", {"resistance_ohm": 1e4}),
    (bias, "V_bias,rate\n0.8,20\n0.9,40\n", {"resistance_ohm": 1e5}),
    (bias, "# we set Vbias\n0.8,20\n0.9,40\n", {"resistance_ohm": 1e5}),
    (bias, "bias,rate\n0.008,20\n0.009,40\n", {"unit": "mA"}),
    (bias, "x,rate\n8,20\n9,40\n", {"bias": "x"}),
    (bias, "bias_uA,y\n8,20\n9,40\n", {"counts": "y"}),
    (bias, "bias_uA,rate (20 mV),rate (35 mV)\n8,20,1\n9,40,2\n", {"counts": "rate (20 mV)"}),
    (bias, "ch,bias_uA,rate\n1,8,20\n2,8,5\n1,9,40\n2,9,7\n", {"where": "ch=1"}),
    (bias, "bias_uA,rate\n8,20\n8.5,9.9E+37\n9,40\n", {"rows": "1-1,3-3"}),
    (bias, "bias_uA,rate\n8,20\n9,40\n10,∞\n", {"rows": "1-2"}),
    (histogram, "t_ps,det,n\n0,A,5\n0,B,1\n4,A,1234\n4,B,2\n8,A,7\n8,B,1\n", {"where": "det=A"}),
    (histogram, "t_ps,ch,n\n0,1,5\n0,2,1\n4,1,1234\n4,2,2\n8,1,7\n8,2,1\n", {"where": "ch=1"}),
    (histogram, "5\n1234\n7\n", {"bin_ps": 4}),
    (histogram, "bin,counts\n0,5\n1,1234\n2,7\n", {"bin_ps": 4}),
    (histogram, "time,counts\n0,5\n1,1234\n2,7\n", {"bin_ps": 4}),
    (histogram, "x,y\n0.004,5\n0.008,1234\n0.012,7\n", {"unit": "ns"}),
    (histogram, "t_ps,n\n0,5\n4,1234\n8,7\n0,1\n", {"rows": "1-3"}),
    (histogram, "t_ps,n\n0,5\n4,1234\n8,7\nt_ns,n\n0,1\n1,2\n", {"rows": "1-3"}),
    (histogram, "t_ps,n\n0,5\n4,1234\n8,7\n\n0,1\n1,2\n", {"rows": "1-3"}),
    (histogram, "t_ps,a,t_ns,b\n0,5,0,1\n4,1234,1,2\n8,7,2,3\n", {"columns": "a"}),
    (histogram, "t_ps,n\n0,5\n4,1.234\n8,7\n", {"decimal": "comma"}),
]


def flag(name):
    return f"--{name.replace('_', '-')}"


@pytest.mark.parametrize(("reads", "content", "advice"), REFUSALS, ids=range(len(REFUSALS)))
def test_the_flag_that_a_refusal_names_mends_it(tmp_path, reads, content, advice):
    (path := tmp_path / "t").write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(InputError, match=flag(*advice)):
        reads(path)
    assert reads(path, **advice)


def test_every_flag_that_the_readers_name_is_followed_above():
    source = "".join(path.read_text("utf-8") for path in Path(tables.__file__).parent.glob("*.py"))
    followed = {flag(*advice) for _, _, advice in REFUSALS}
    # The first two come only beside another flag, and the last belongs to `import`.
    assert set(re.findall(r"--[a-z][a-z-]+", source)) - followed == {
        "--dark",
        "--no-mu",
        "--layout",
    }


@pytest.mark.parametrize(
    "text",
    [
        HEAD + "0.5,6000,3000.5,1000\n",
        HEAD + "0.5,6000,3.123,1000\n",
        HEAD + "0.5,6000,-3,1000\n",
        "mu;n0;n1\n0.5;60;40\n1,5;20;80\n2.5;10;90\n",
        "mu;n0;n1\n1,234;60;40\n1,5;20;80\n2.5;10;90\n",
    ],
)
def test_decimal_is_not_offered_where_it_would_not_help(tmp_path, text):
    (path := tmp_path / "t").write_text(text)
    with pytest.raises(InputError) as refusal:
        read_counts(path)
    assert "--decimal" not in str(refusal.value)
