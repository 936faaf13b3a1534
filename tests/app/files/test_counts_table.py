import csv
import json
import random
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from labctl.errors import InputError
from labctl.files.tables.counts_table import read_counts, write_counts
from labctl.files.tables.table_options import TableOptions
from labctl.inference.counts import Counts, Sample
from labctl.limits import LIMITS
from labctl.results import SIMULATED, Notice

CLEAN = [(0.5, (6000, 3000, 1000)), (2.0, (1500, 4500, 4000))]
ROWS = "0.5,6000,3000,1000\n2,1500,4500,4000\n"
HEAD = "mu,n0,n1,n2\n"
TAILS = "0.5,10000,4000,1000\n2,10000,8500,4000\n"
ODDS = "0.5,0.6,0.3,0.1\n2,0.15,0.45,0.4\n"


@pytest.fixture
def read(tmp_path):
    def call(text, need_mu=True, **options):
        path = tmp_path / "t.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_counts(path, TableOptions(**options), need_mu=need_mu)

    return call


def pairs(counts):
    return [(sample.mu, sample.clicks) for sample in counts.samples]


def codes(counts):
    return [warning.code for warning in counts.warnings]


FORMS = {
    "clean": HEAD + ROWS,
    "no header": ROWS,
    "cumulative": "mu,pulses,c1,c2\n" + TAILS,
    "semicolons": "mu;n0;n1;n2\n0,5;6.000;3.000;1.000\n2;1.500;4.500;4.000\n",
    "tabs": (HEAD + ROWS).replace(",", "\t"),
    "aligned": " mu    n0    n1    n2\n0.5  6000  3000  1000\n  2  1500  4500  4000\n",
    "spaces, decimal comma": "0,5 6000 3000 1000\n2 1500 4500 4000\n",
    "spaces in headings": "mean photon number 0 clicks 1 click 2 clicks\n" + ROWS.replace(",", " "),
    "comma and space": (HEAD + ROWS).replace(",", ", "),
    "quoted": '"mu","n0","n1","n2"\n"0.5","6,000","3,000","1,000"\n2,"1,500","4,500","4,000"',
    "Swiss and French": "0.5;6'000;3’000;1 000\n2;1\u00a0500;4\u202f500;4000\n",
    "floats": HEAD + "5e-1,6.0e3,3000.0,1.000000E+03\n+2.,1500,4500,3999.9999999999995\n",
    "sep line": "sep=;\n" + (HEAD + ROWS).replace(",", ";"),
    "title": "Run 12, 3 May 2024\nwavelength,1550\npulses,10000\n\n" + HEAD + ROWS,
    "title, no header": "Counts of run 12\n" + ROWS,
    "comments": "# it's \"new\n" + HEAD + "% x\n" + ROWS.replace("\n", " # ok\n") + "End\n",
    "empty rows and columns": ",,,,,\n,mu,,n0,n1,n2,\n,0.5,,6000,3000,1000,\n\n,2,,1500,4500,4000,",
    "index": ",mu,n0,n1,n2\n0,0.5,6000,3000,1000\n1,2,1500,4500,4000\n",
    "index, no header": "1,0.5,6000,3000,1000\n2,2,1500,4500,4000\n",
    "index of R": '"mu" "n0" "n1" "n2"\n"1" 0.5 6000 3000 1000\n"2" 2 1500 4500 4000\n',
    "numbered by pandas": "0,1,2,3\n" + ROWS,
    "notes": 'mu,n0,n1,n2,notes\n0.5,6000,3000,1000,"a, b;\nc"\n2,1500,4500,4000\n',
    "notes, no header": ROWS.replace("\n", ",fine\n"),
    "any order": "n2,n0,mu,n1\n1000,6000,0.5,3000\n4000,1500,2,4500\n",
    "NumPy": "# made today\n# mu n0 n1 n2\n" + ROWS.replace(",", " "),
    "NumPy, other delimiter": "# mu, n0, n1, n2\n" + ROWS.replace(",", " "),
    "row of units": HEAD + "(photons/pulse),counts,counts,counts\n" + ROWS,
    "columns": "mu,0.5,2\nn0,6000,1500\nn1,3000,4500\nn2,1000,4000\n",
    "columns, named": "state,A,B\nmu,0.5,2\npulses,1e4,1e4\nc1,4000,8500\nc2,1000,4000\n",
    "columns, numbered": "clicks,0.5,2\n0,6000,1500\n1,3000,4500\n2,1000,4000\n",
    "columns, under mu": "mu,0.5,2\n0,6000,1500\n1,3000,4500\n2,1000,4000\n",
    "columns, mu=": "n;mu=0,5;mu=2\n0;6000;1500\n1;3000;4500\n2;1000;4000\n",
    "columns, bare": "2 0.5\n1500 6000\n4500 3000\n4000 1000\n",
    "probabilities": "mu,p0,p1,p2,pulses\n" + ODDS.replace("\n", ",10000\n"),
    "per cent": "mu,pulses,P(0) [%],P(1) [%],P(2) [%]\n0.5,1e4,60,30,10\n2,1e4,15,45,40\n",
    "per cent signs": "mu,pulses,p0,p1,p2 (%)\n0.5,1e4,60%,30%,10%\n2,1e4,15 %,45 %,40 %\n",
    "header with other delimiter": "mu n0 n1 n2\n" + ROWS.replace(",", "\t"),
    "JSON": json.dumps({"mu": [0.5, 2], "clicks": [row for _, row in CLEAN]}),
    "JSON records": json.dumps([{"mu": mu, "clicks": row} for mu, row in CLEAN]),
    "JSON rows": json.dumps([[mu, *row] for mu, row in CLEAN]),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(read, form):
    counts = read(FORMS[form])
    assert sorted(pairs(counts)) == CLEAN
    assert counts.warnings == ()


@pytest.mark.parametrize(
    "header",
    [
        "MU,N0,N1,N2",
        "μ,0-click,1-click,2-click",
        "µ (photons/pulse),0 clicks,1 click,2 clicks",
        "Mean photon number,no click,one click,two clicks",
        "<n>,n_0,n_1,n_2+",
        "|α|²,n=0,n=1,n>=2",
        "mu,0,1,2",
        "nbar,clicks_0,clicks_1,n_clicks_2",
    ],
)
def test_spellings_of_exact_counts(read, header):
    assert pairs(read(f"{header}\n{ROWS}")) == CLEAN


@pytest.mark.parametrize(
    "header",
    [
        "mu,Triggers,≥1,≥2",
        "mu,n_pulses,at least 1 click,at least 2 clicks",
        "mu,total,1+,2+",
        "mu,pulses (ch 4),c1 (25 mV),c2 [0.075]",
        "# Cols: mu, pulses, c1, c2",
    ],
)
def test_spellings_of_cumulative_counts(read, header):
    assert pairs(read(f"{header}\n{TAILS}")) == CLEAN


@pytest.mark.parametrize(
    ("text", "flag", "options"),
    [
        (TAILS, "--clicks", {"clicks": "cumulative"}),
        ("mu,pulses,ch1,ch2\n" + TAILS, "--clicks", {"clicks": "cumulative"}),
        ("mu,c0,c1,c2\n" + TAILS, "--clicks", {"clicks": "cumulative"}),
        ("mu,pulses,n1,n2\n0.5,1e4,3000,1000\n2,1e4,4500,4000", "--clicks", {"clicks": "exact"}),
        ("mu,c1,c2\n0.5,4000,1000\n2,8500,4000\n", "--pulses", {"pulses": 10_000}),
        (HEAD + ODDS, "--pulses", {"pulses": 10_000}),
        (ODDS, "--pulses", {"pulses": 10_000}),
        ("0.5,2\n6000,1500\n3000,4500\n1000,4000\n", "--states-in", {"states_in": "columns"}),
        ("mu;n0;n1;n2\n0,500;6000;3000;1000\n2,000;1500;4500;4000", None, {}),
        ("mu;n0;n1;n2\n0.5;6,000;3,000;1,000\n2,000;1500;4500;4000", None, {"rows": "1"}),
    ],
)
def test_a_file_that_reads_two_ways_names_the_flag_that_settles_it(read, text, flag, options):
    if flag:
        with pytest.raises(InputError, match=flag):
            read(text)
    assert pairs(read(text, **options)) == CLEAN[: 1 if "rows" in options else 2]


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)]
)
def test_a_mark_before_three_digits_is_not_guessed(read, cell, point, comma):
    text = f"mu;n0;n1\n{cell};60;40\n"
    with pytest.raises(InputError, match=r"row 1 \(line 2\), column 1 \(mu\).*--decimal"):
        read(text)
    assert read(text, decimal="point").samples[0].mu == point
    assert read(text, decimal="comma").samples[0].mu == comma


def test_cumulative_counts_with_unequal_pulses_are_not_taken_for_exact(read):
    # Two equal pixels of 45 % each.
    text = ""
    for mu, pulses in [(0.1, 9e6), (0.5, 4e6), (1, 2e6), (2, 1e6)]:
        fires = 1 - np.exp(-0.45 * mu)
        text += f"{mu},{pulses:.0f},{pulses * (1 - (1 - fires) ** 2):.0f},{pulses * fires**2:.0f}\n"
    with pytest.raises(InputError, match="--clicks"):
        read(text)


def test_the_default_is_announced_where_the_numbers_do_not_confirm_it(read):
    text = "0.1,9139,841,20\n0.2,4176,787,37\n"
    assert codes(read(text)) == ["assumed_exact"]
    assert codes(read(text, clicks="exact")) == []


def test_mu_is_optional_for_unknown_light(read):
    unknown = [(None, clicks) for _, clicks in CLEAN]
    bare = "6000,3000,1000\n1500,4500,4000\n"
    for text in (bare, "n0,n1,n2\n" + bare, "n,A,B\n0,6000,1500\n1,3000,4500\n2,1000,4000"):
        assert pairs(read(text, need_mu=False)) == unknown
        with pytest.raises(InputError, match="no mean photon number"):
            read(text)
    assert pairs(read("6000\n3000\n1000\n", need_mu=False)) == unknown[:1]
    assert pairs(read("clicks,counts\n0,6000\n1,3000\n2,1000\n", need_mu=False)) == unknown[:1]
    assert pairs(read(ROWS, need_mu=False)) == CLEAN


def test_a_first_number_that_may_be_mu_or_a_count_needs_a_flag(read):
    with pytest.raises(InputError, match="--has-mu or --no-mu"):
        read("3,40,57\n", need_mu=False)
    assert pairs(read("3,40,57\n", need_mu=False, has_mu=True)) == [(3, (40, 57))]
    assert pairs(read("3,40,57\n", need_mu=False, has_mu=False)) == [(None, (3, 40, 57))]


@pytest.mark.parametrize("header", [HEAD, ""])
@pytest.mark.parametrize("bad", ["", "12x", "NaN", "#DIV/0!", "-5", "12.5", "1e999", "1e30"])
@pytest.mark.parametrize("row", [0, 1, 3])
@pytest.mark.parametrize("column", [1, 3])
def test_a_bad_cell_is_named(read, header, bad, row, column):
    cells = [line.split(",") for line in (ROWS * 2).split()]
    cells[row][column] = bad
    with pytest.raises(InputError, match=rf"row {row + 1}\b.*column {column + 1}\b"):
        read(header + "\n".join(map(",".join, cells)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD, "no rows of numbers"),
        (HEAD + "#N/A,1,2,3\n" + ROWS, "row 1.*column 1"),
        (HEAD + "n/a,n/a,n/a,n/a\n" + ROWS, "row 1.*column 1"),
        ("O.1,9000,900,100\n" + ROWS, "row 1.*column 1"),
        (HEAD + ROWS + "oops\n" + ROWS, "row 3"),
        (HEAD + ROWS + "\nO.1,9,9,9\n" + ROWS, "row 3"),
        (HEAD + ROWS + "3,900,41", "cut off"),
        (HEAD + ROWS + '3,900,"41', "not closed"),
        (HEAD + "0,5,6000,3000,1000\n2,1500,4500,4000\n", "quotation marks"),
        ("0,5,6000,3000,1000\n2,1,1500,4500,4000\n", "decimal comma"),
        ("1,0.1,90,9,1\n3,0.5,60,30,10\n", "index and μ"),
        ("0.5 60 000 30 000\n1.5 20 000 70 000\n", "thousands separators"),
        (HEAD + "-" + ROWS, "cannot be negative"),
        (HEAD + "0.5,0,0,0\n" + ROWS, "no pulses"),
        ("mu,n0,n1,n3\n" + ROWS, "no column n2"),
        ("mu,n0,n1,n1\n" + ROWS, "one column for each"),
        ("mu,μ,n0,n1\n" + ROWS, "both"),
        ("mu (dBm),n0,n1,n2\n" + ROWS, "photons per pulse"),
        ("mu,n0 (Hz),n1,n2\n" + ROWS, "numbers of pulses"),
        ("power,x,y,z\n" + ROWS, "no columns of click counts"),
        ("mu,pulses,n0,n1\n" + TAILS, "add up to 5,000"),
        ("mu,pulses,p0,p1\n1,100,0.5,0.3\n", "add up to 0.8"),
        ("mu,pulses,c1,c2\n1,100,20,30\n", "c2 above c1"),
        ("mu,pulses,c1,c2\n1,100,200,30\n", "more clicks than pulses"),
        ("mu,pulses,c1,c2\n1,100,,3\n2,100,40,9\n", r"row 1.*column 3 \(c1\) is empty"),
        ("mu,n0,n1,pixels\n1,6,4,2\n2,3,7,3\n", "one value"),
        ("mu,n0,n1,mu_uncertainty\n1,6,4,2.5\n", "fraction"),
        ("mu,n0,n1,simulated\n1,6,4,perhaps\n", "yes or no"),
        ('{"mu": [1, 2', "not valid JSON"),
        (b"PK\x03\x04 cut", "not a whole .xlsx"),
        (b"\xd0\xcf\x11\xe0\0", "old or locked Excel"),
    ],
)
def test_bad_tables_get_a_clear_error(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_what_was_not_taken_at_face_value_is_announced(read):
    assert codes(read("mu,n0,n1,m2\n" + ROWS)) == ["ignored_columns"]
    assert codes(read("1,0.1,90,9,1\n2,0.5,60,30,10\n")) == ["assumed_index"]
    assert codes(read(HEAD + (ROWS * 2)[:-2])) == ["cut_off"]
    assert codes(read("mu,p0,p1\n1,0.333,0.667\n", pulses=100)) == ["rounded_probabilities"]


IN_COLUMNS = "0.5 2\n0.001 0.004\n6000 1500\n3000 4500\n1000 4000\n"


@pytest.mark.parametrize(
    "text",
    [
        HEAD + ROWS + HEAD + ROWS,
        "Monday\n" + HEAD + ROWS + "\nTuesday\n" + HEAD + ROWS,
        ROWS + "# later\n" + ROWS,
        IN_COLUMNS * 2,
        f"# setting 1\n{IN_COLUMNS}# setting 2\n{IN_COLUMNS}",
        f"Setting no 1\n{IN_COLUMNS}\nSetting no 2\n{IN_COLUMNS}",
        IN_COLUMNS.replace("6000", "# counts\n6000") * 2,
        IN_COLUMNS + "\n0.5\n0.001\n6000\n3000\n1000\n\n2\n0.004\n1500\n4500\n4000\n",
        FORMS["columns"] * 2,
        FORMS["columns, named"] * 2,
        FORMS["columns, numbered"] * 2,
        FORMS["columns, numbered"] + FORMS["columns, numbered"].replace("0.5", "0.50"),
    ],
    ids=range(12),
)
def test_stacked_blocks(read, text):
    assert pairs(read(text)) == CLEAN * 2


@pytest.mark.parametrize(
    "text",
    [
        HEAD + ROWS + "Total,7500,7500,5000\n",
        HEAD + ROWS + ",7500,7500,5000\n",
        HEAD + ROWS + "2.5,7500,7500,5000\n",
        HEAD + "1.25,7500,7500,5000\n" + ROWS,
        HEAD + ROWS + "Summe:,7500,7500,5000\nmean,3750,3750,2500\n",
        ROWS + "Total,7500,7500,5000\n",
        ROWS + "2.5,7500,7500,5000\n",
        ROWS.replace("\n", ",10000\n"),
        "state,A,B,sum\nmu,0.5,2,2.5\nn0,6000,1500,7500\nn1,3000,4500,7500\nn2,1000,4000,5000\n",
        "2.0 0.5 2.5\n1500 6000 7500\n4500 3000 7500\n4000 1000 5000\n",
    ],
    ids=range(10),
)
def test_totals_are_left_out_with_a_note(read, text):
    assert sorted(pairs(counts := read(text))) == CLEAN
    assert codes(counts) == ["totals_left_out"]


@pytest.mark.parametrize("limit", ["rows", "points", "pixels", "bytes in a table"])
def test_limits_are_named(read, monkeypatch, limit):
    monkeypatch.setitem(LIMITS, limit, 1)
    with pytest.raises(InputError, match=f"limit of 1 {limit}"):
        read(HEAD + ROWS)


def test_rows_and_columns_can_be_picked(read):
    text = "T,mu,n0,n1,n2,simulated\n4,broken\n" + "".join(f"4,{r},yes\n" for r in ROWS.split())
    counts = read(text, rows="2-", columns="mu,3-5")
    assert pairs(counts) == CLEAN
    assert counts.warnings == (SIMULATED,)
    assert counts.samples[0].label == "row 2 (line 3)"
    assert pairs(read(FORMS["columns"], columns="3")) == CLEAN[1:]
    assert pairs(read("6000,3000,1000,0.5\n1500,4500,4000,2\n", columns="4,1-3")) == CLEAN
    for options in ({"rows": "4"}, {"rows": "x"}, {"columns": "9"}, {"sheet": "1"}):
        with pytest.raises(InputError, match=f"--{next(iter(options))}"):
            read(text, **options)


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    book.active.append(["Notes only"])
    sheet = book.create_sheet("Monday")
    for row in (["Run", 12], [], [None, "μ", 0, 1, 2], *([None, mu, *n] for mu, n in CLEAN)):
        sheet.append(row)
    book.save(path)
    assert pairs(read_counts(path)) == CLEAN
    book.create_sheet("Tuesday").append([1.234, 40, 60])
    book.save(path)
    with pytest.raises(InputError, match=r"Monday, Tuesday.*--sheet"):
        read_counts(path)
    assert pairs(read_counts(path, TableOptions(sheet="tuesday"))) == [(1.234, (40, 60))]


def test_a_cell_that_excel_shows_in_per_cent_is_not_divided_twice(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["mu", "n0", "n1", "mu uncertainty (%)"])
    book.active.append([0.5, 60, 40, 0.025])
    book.active["D2"].number_format = "0.0%"
    book.save(tmp_path / "t.xlsx")
    assert read_counts(tmp_path / "t.xlsx").mu_uncertainty == 0.025


def mixed_form(rng):
    """A random table, and its bytes in a random mixture of forms."""
    pixels, pulses = rng.randint(2, 9), rng.choice([5000, 10**6, 10**12])
    truth = []
    for _ in range(rng.randint(3, 7)):
        cuts = sorted(rng.sample(range(1, pulses), pixels))
        clicks = tuple(np.diff([0, *cuts, pulses]).tolist())
        truth.append((rng.randrange(1, 999, 2) / 100, clicks))
    delimiter, mark = rng.choice(",;\t "), rng.choice(".,")
    gap = rng.choice(["", "", "'", "\u00a0", {".": ",", ",": "."}[mark]])
    style = rng.choice([",d", ",.1f", ".14e"])
    headed, cumulative = rng.choice([(False, False), (True, False), (True, True)])
    marks = str.maketrans({",": gap, ".": mark})
    table = [
        [f"{mu}".translate(marks)]
        + [
            format(sum(n[i:]) if cumulative else n[i], style).translate(marks)
            for i in range(len(n))
        ]
        for mu, n in truth
    ]
    turned = rng.random() < 0.3
    if headed:
        spelling = rng.choice(["c{}", "C_{}", ">={}"] if cumulative else ["n{}", "{}-Click"])
        names = [spelling.format(n) for n in range(pixels + 1)]
        first = "Pulses" if cumulative else names[0]
        table.insert(0, [rng.choice(["mu", "µ", "Mean photon number"]), first, *names[1:]])
        if not turned and rng.random() < 0.5:
            table = [
                [str(i or "index"), *row, "a; b" if i else "notes"] for i, row in enumerate(table)
            ]
        order = rng.sample(range(len(table[0])), len(table[0]))
        table = [[row[i] for i in order] for row in table]
    if turned:
        table = list(zip(*table, strict=True))
    always = rng.random() < 0.2
    lines = [
        delimiter.join(f'"{cell}"' if always or delimiter in cell else cell for cell in row)
        for row in table
    ]
    if headed and not turned and rng.random() < 0.3:
        lines[0] = "# " + lines[0]
    lines.insert(rng.randrange(len(lines)), rng.choice(["", delimiter * 3, "# réglé, 2 K"]))
    lines.insert(0, rng.choice(["", "Mesures été", "Detector B, cooldown 3"]))
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    return truth, rng.choice(["\n", "\r\n", "\r"]).join(lines).encode(encoding)


def test_mixed_forms_read_as_the_clean_file(read):
    for seed in range(300):
        truth, data = mixed_form(random.Random(seed))
        assert pairs(read(data)) == truth, seed


def test_damaged_files_never_crash(read):
    rng, refused = random.Random(0), 0
    for _ in range(600):
        text = list(rng.choice(list(FORMS.values())))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(text))
            text[at : at + rng.randint(0, 6)] = [rng.choice(["", *'0,.;"\n#- e[²'])]
        try:
            counts = read("".join(text), need_mu=rng.random() < 0.5)
        except InputError:
            refused += 1
        else:
            assert all(min(s.clicks) >= 0 and s.pulses > 0 for s in counts.samples)
    assert 0 < refused < 600


LOW = Sample(0.1 + 0.2, (70, 20, 10), (0, 1, 2), 0.0012, "point 1")
HIGH = Sample(1.234, (90, 7, 2**40), (0, 3, 4), None, "=1+1")
FULL = Sample(None, (5, 4, 3, 2, 1), (0, 1, 2, 3, 4), 0.0, '#3, "µ"')
NOTED = (SIMULATED, Notice("drift", "The laser drifted; by 2 %."))


@pytest.mark.parametrize("samples", [(LOW,), (LOW, HIGH, LOW), (LOW, HIGH, FULL), (FULL,), (HIGH,)])
def test_writing_is_the_inverse_of_reading(tmp_path, samples):
    path = tmp_path / "Mesures été" / "t.csv"
    plain = Counts(samples, name="t.csv")
    for counts in (plain, Counts(samples, 8, 2.8e-7, 0.0253, "@SUM(A1)", NOTED)):
        write_counts(counts, path)
        assert read_counts(path, need_mu=False) == counts
        rows = csv.reader(path.read_text(encoding="utf-8-sig").splitlines())
        assert not any(cell.startswith(("=", "@")) for row in rows for cell in row)


def test_an_exported_table_of_the_first_release_still_reads():
    counts = read_counts(Path(__file__).parents[2] / "samples" / "counts-v1.csv")
    second = replace(HIGH, label="point 2")
    assert counts == Counts((replace(LOW, mu=0.3), second), 4, 2.8e-7, 0.0253, "B", (SIMULATED,))


def test_oxford(shared_data):
    counts = read_counts(shared_data / "oxford_tmd_2008" / "Feb08_trial2.csv")
    mu = [sample.mu for sample in counts.samples]
    assert (len(mu), min(mu), max(mu)) == pytest.approx((374, 0.174968, 124.380), rel=1e-5)
    assert {(s.pulses, s.levels) for s in counts.samples} == {(38_084, tuple(range(9)))}
    assert counts.warnings == ()


@pytest.mark.parametrize("name", ["fig4_raw.txt", "fig7_raw.txt"])
def test_olomouc(shared_data, name):
    path = shared_data / "olomouc_pnrd_2022" / name
    states = np.loadtxt(path).T
    expected = [(state[0], tuple(state[2:])) for state in states]
    counts = read_counts(path, need_mu=False)
    assert pairs(counts) == expected
    assert counts.samples[1].mu_scatter == states[1, 1] / states[1, 0]
    for column, state in enumerate(expected, 1):
        assert pairs(read_counts(path, TableOptions(columns=str(column)), need_mu=False)) == [state]
    with pytest.raises(InputError, match="--states-in"):
        read_counts(path, TableOptions(rows="3-13"), need_mu=False)
    bare = read_counts(path, TableOptions(rows="3-13", states_in="columns"), need_mu=False)
    assert pairs(bare) == [(None, clicks) for _, clicks in expected]
