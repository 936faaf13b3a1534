"""A bench as `open_bench` hands it to a user's own Python."""

from labctl.bench.bench import Bench
from labctl.errors import InputError
from labctl.session import stored
from labctl.session.light import Light


class OpenBench:
    """A bench to work from Python. Light and bias keep within the bench file's limits.

    Once the interlock has taken the bias off, every call raises SafetyError. After that error,
    `illuminate` or `darken` brings the bias back if the stage is cold.
    """

    def __init__(self, bench: Bench) -> None:
        self._bench, self._light = bench, Light(bench, stored.choose(bench))
        self.tagger = bench.tagger
        """The time tagger: `set_threshold_v`, `count`, `histogram` and so on."""
        self.identities = bench.identities

    def illuminate(self, mu: float, bias_ua: float | None = None) -> float:
        """Calibrate, and light the biased detector. Returns the measured μ."""
        self._bench.guard.interlock.clear_if_raised()
        if self._light.continuous is None:
            self._light.start()
            if self._bench.settings.calibration.mode != "each_point":
                self._light.use_curves()
        setting = self._light.find(mu)
        self._bench.guard.expose(setting.dials_db, self._bias(bias_ua))
        now = self._bench.clock.now_s(), self._light.photometer.laser_level()
        self._light.photometer.hand_over()
        return float(self._light.describe(setting, *now)["mu"])

    def darken(self, bias_ua: float | None = None) -> None:
        """Block the light, and bias the detector."""
        self._bench.guard.interlock.clear_if_raised()
        self._bench.guard.darken(self._bias(bias_ua))

    def _bias(self, bias_ua: float | None) -> float:
        if (
            bias_ua := self._bench.settings.detector.bias_ua if bias_ua is None else bias_ua
        ) is None:
            raise InputError("Give bias_ua, or set detector.bias_ua in the bench file.")
        return bias_ua
