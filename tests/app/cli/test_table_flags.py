from dataclasses import fields

import pytest
import typer
from typer.testing import CliRunner

from labctl.cli.table_flags import counts_flags, curve_flags
from labctl.errors import InputError
from labctl.files.tables.table_options import TableOptions


def call(flags, line):
    app, seen = typer.Typer(), []

    @app.command()
    @flags
    def command(file: str, *, table: TableOptions, seed: int = 0):
        seen.append((file, seed, table))

    return CliRunner().invoke(app, line.split(), catch_exceptions=False), seen


def test_flags_arrive_as_options_beside_the_commands_own():
    _, seen = call(counts_flags, "t.csv --pulses 1e8 --seed 3 --no-mu --states-in columns")
    assert seen == [("t.csv", 3, TableOptions(pulses=10**8, has_mu=False, states_in="columns"))]
    assert call(curve_flags, "t.csv")[1] == [("t.csv", 0, TableOptions())]


def test_every_option_is_a_flag_where_it_applies():
    counts, curve = (call(flags, "--help")[0].output for flags in (counts_flags, curve_flags))
    for field in fields(TableOptions):
        assert field.name.replace("_", "-") in counts + curve
    assert "pulses" not in curve


@pytest.mark.parametrize("flag", ["--clicks both", "--decimal x", "--pulses 0", "--pulses 2.5"])
def test_a_bad_value_names_its_flag(flag):
    with pytest.raises(InputError, match=flag.split()[0]):
        call(counts_flags, f"t.csv {flag}")
