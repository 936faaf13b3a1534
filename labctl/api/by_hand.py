"""Working a bench from Python, outside a campaign."""

from collections.abc import Iterator
from contextlib import contextmanager

from labctl.bench.connect import connect
from labctl.bench.safe import left_safe
from labctl.bench.signals import catching_signals
from labctl.campaign.settings import Overrides, load_settings
from labctl.disk import StrPath
from labctl.session.by_hand import OpenBench
from labctl_drivers.roles import Operator


@contextmanager
def open_bench(
    bench: StrPath | None = None, *, overrides: Overrides = None, operator: Operator | None = None
) -> Iterator[OpenBench]:
    """Open a bench for a `with` block, after which it is safe. Nothing is stored."""
    settings = load_settings(bench=bench, overrides=overrides)
    with connect(settings, operator) as opened, catching_signals() as signals:
        by_hand = OpenBench(opened)
        with left_safe(opened, signals):
            yield by_hand
