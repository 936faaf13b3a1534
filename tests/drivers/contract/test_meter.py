import math

import pytest

from labctl_drivers.errors import LimitError

ROLES = ("meter",)


def test_it_holds_the_most_sensitive_range_that_fits(instrument):
    for power_w in (3e-7, 3e-6, 1e-4, 9e-4):
        full_scale_w = instrument.set_range_w(power_w)
        assert power_w <= full_scale_w
        assert full_scale_w < 11 * power_w or full_scale_w == instrument.set_range_w(0)
        assert instrument.set_range_w(0.99 * full_scale_w) == full_scale_w


def test_powers_beyond_its_ranges_give_the_end_ranges(instrument):
    top_w, bottom_w = instrument.set_range_w(math.inf), instrument.set_range_w(0)
    assert top_w >= 1000 * bottom_w > 0
    assert instrument.set_range_w(2 * top_w) == top_w
    assert instrument.set_range_w(bottom_w / 2) == bottom_w


@pytest.mark.parametrize("power_w", [-1e-6, math.nan])
def test_there_is_no_range_for_an_impossible_power(instrument, power_w):
    with pytest.raises(LimitError):
        instrument.set_range_w(power_w)


def test_after_zeroing_the_dark_reads_as_nothing(instrument):
    full_scale_w = instrument.set_range_w(1e-6)
    instrument.zero()
    assert abs(instrument.read_power_w()) < full_scale_w / 1000
