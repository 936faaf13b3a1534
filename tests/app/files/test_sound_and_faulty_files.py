"""Faults in files are found, and sound files that resemble them are left as they are."""

import numpy as np
import pytest

import labctl
from labctl import InputError, TableOptions
from labctl.files import screen
from labctl.files.tables.bias_table import read_bias
from tests.app.files import made_files as made
from tests.app.files.made_files import array, each, heights_mv, lines, traces_mv, write
from tests.app.files.test_what_files_hold import advised, assert_sorted, codes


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
