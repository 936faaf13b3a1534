import math

import numpy as np
import pytest

from labctl_drivers.errors import LimitError, TransientError
from tests.drivers.rigs import PERIOD_PS, RATE_HZ

ROLES = ("tagger",)


@pytest.fixture
def tagger(instrument):
    """With thresholds well clear of the noise. The detector is not biased, so it is silent."""
    for number in range(1, instrument.spec().inputs + 1):
        assert instrument.set_threshold_v(number, 0.3) == pytest.approx(0.3, abs=0.005)
    return instrument


def test_impossible_requests_are_refused(tagger):
    spec, before = tagger.spec(), tagger.state()
    for call, *arguments in [
        (tagger.set_threshold_v, 0, 0.1),
        (tagger.set_threshold_v, spec.inputs + 1, 0.1),
        (tagger.set_threshold_v, 1, -0.1),
        (tagger.set_threshold_v, 1, spec.max_threshold_v + 0.1),
        (tagger.set_threshold_v, 1, math.nan),
        (tagger.count, 0),
        (tagger.count, math.nan),
        (tagger.histogram, -1, 1000, PERIOD_PS),
        (tagger.histogram, 0.1, spec.bin_ps, spec.bin_ps * (spec.max_bins + 1)),
        (tagger.intervals, 0.1, 0, 10),
        (tagger.intervals, 0.1, spec.bin_ps, 0),
    ]:
        with pytest.raises(LimitError):
            call(*arguments)
    assert tagger.state() == before


def test_counts_and_intervals_need_no_sync(tagger):
    counts = tagger.count(0.02)
    assert (counts.shape, counts.dtype) == ((tagger.spec().inputs,), np.int64)
    found = tagger.intervals(0.1, 500, 40)
    assert (found.counts.shape, found.bin_ps, found.duration_s) == ((1, 40), 500, 0.1)
    assert found.counts.sum() <= found.starts


def test_a_histogram_covers_the_period_and_counts_the_pulses(tagger, rig):
    rig.start_sync()
    rate_hz = tagger.sync_rate_hz()
    assert rate_hz == pytest.approx(RATE_HZ, rel=0.002)
    found = tagger.histogram(0.25, 3000, PERIOD_PS)
    assert (found.counts.shape, found.counts.dtype) == ((tagger.spec().inputs, 334), np.int64)
    assert (found.bin_ps, found.duration_s) == (3000, 0.25)
    assert found.starts == pytest.approx(rate_hz / 4, rel=1e-4)


def test_there_is_no_histogram_without_a_sync(tagger):
    if tagger.sync_rate_hz():
        pytest.skip("this laser's sync goes on while its light is off")
    with pytest.raises(TransientError, match="sync"):
        tagger.histogram(0.1, 1000, PERIOD_PS)
