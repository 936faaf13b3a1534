"""Campaigns on twins whose world the test can see and disturb."""

import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np

from labctl.bench.bench import Bench
from labctl.bench.connect import build_world
from labctl.bench.operator import Relay
from labctl.campaign.settings import build_settings
from labctl.campaign.sitting import begin_run, sit
from labctl.campaign.steps import steps_of
from labctl.runs.run import load_run
from labctl.session import stored
from labctl_drivers.twins.instruments import open_twin

PAPER = np.array([0.0248, 0.0566, 0.3565, 0.4862])
LABCTL = [sys.executable, "-m", "labctl"]
SHORT = {"sweep.mu": [0.5, 2], "sweep.seconds_per_point": 1}
NO_CHECKS = {"checks.meter": False, "checks.attenuators": False, "checks.sweep": False}
LEVELS = {"thresholds.levels_v": [0.05, 0.14, 0.23, 0.3]}
"""The usual twin's, which spare a test of something else the scan."""


class Spy:
    """Calls `hook(name, method, arguments)` before each call to an instrument."""

    def __init__(self, name, instrument, hook):
        self.name, self.instrument, self.hook = name, instrument, hook

    def __getattr__(self, method):
        getattr(self.instrument, method)  # an optional method may be missing

        def call(*arguments):
            self.hook(self.name, method, arguments)
            return getattr(self.instrument, method)(*arguments)

        return call


class Lab:
    def __init__(self, overrides=None, hook=None):
        self.settings = build_settings({}, overrides)
        self.world = build_world(self.settings)
        self.hook = None
        twins = {
            name: Spy(name, open_twin(name, self.world), self._called)
            for name in self.settings.instruments
        }
        self.bench = Bench(self.settings, twins, self.world.clock, Relay(self.world))
        self.hook = hook

    def _called(self, *call):
        if self.hook:
            self.hook(*call)

    def run(self, path, progress=None):
        with begin_run(path, self.bench, stored.choose(self.bench)) as writer:
            sit(self.bench, writer, steps_of(self.settings), progress)
        return load_run(path)

    def true_mus(self, path):
        """The run, and the μ that really reached the detector during each of its points."""
        seen = []

        def hook(name, method, arguments):
            if method == "histogram" and self.bench.tape.key.startswith("sweep"):
                seen.append(self.world.photon_rate_hz() / self.world.rate_hz)

        self.hook = hook
        return self.run(path), np.array(seen)

    def is_dark(self):
        shut = all(not f.shutter_open for f in self.world.filters if f.has_shutter)
        return shut and not self.world.emitting and self.world.bias_ua == 0


def stop_at(text, error=KeyboardInterrupt):
    """A progress listener that ends the campaign when it sees this text."""

    def listener(progress):
        if progress.text.startswith(text):
            raise error

    return listener


def signal_in_a_destructor():
    """Python drops the exception that a signal's handler raises there."""

    class Doomed:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    Doomed()


def sets(overrides):
    return [word for key, value in overrides.items() for word in ("--set", f"{key}={value}")]


@contextmanager
def started(*arguments, **options):
    """A real labctl process, which is ended by its id if the test leaves it running."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    with subprocess.Popen([*LABCTL, *map(str, arguments)], text=True, **pipes | options) as process:
        try:
            yield process
        finally:
            process.kill()


def read_until(stream, text):
    lines = []
    for line in stream:
        lines.append(line)
        if text in line:
            return lines
    raise AssertionError(f"{text!r} never came, in: {''.join(lines)}")
