"""Send signals at random moments of a series. Each must stop it and leave the bench safe.

    python scripts/checks/signals.py [how many]

Each trial forks a `labctl run` on twins, so this needs POSIX. Every other trial runs on a fast real
clock, where the interlock has its thread.
"""

import io
import json
import os
import random
import select
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from labctl.bench import connect
from labctl.bench.signals import Signals
from labctl.cli import main as command_line
from labctl_drivers.twins.instruments import TimeTagger
from labctl_drivers.twins.world import World
from tests.app.helpers import NO_CHECKS, SHORT, sets

BRIEF = {
    "simulation.pixel_efficiencies": [0.8],
    "simulation.tagger_inputs": 1,
    "thresholds.levels_v": [0.05],
    "calibration.readings": 2,
    "limits.max_temperature_k": 1.1,
    **SHORT,
    **NO_CHECKS,
}
SPEEDS = (0, 2000)
MEMBERS = 20  # so many that the series cannot end before its signal
PATIENCE_S = 60.0


def run(folder: Path, speed: int, members: int) -> int:
    biases_ua = [round(10 - 0.01 * number, 2) for number in range(members)]
    words = ["run", "--out", str(folder / "night")]
    words += ["--vary", f"detector.bias_ua={biases_ua}"]
    try:
        command_line.main(words + sets(BRIEF | {"simulation.speed": speed}))
    except SystemExit as leaving:
        return int(leaving.code or 0)
    return 0


def child(folder: Path, speed: int, ready: int) -> None:
    """Run the series, and write down what the twins saw. The signal's own path is untouched."""
    worlds, acquisitions_s, biases, swallowed = [], [], [], []
    output = os.open(folder / "output", os.O_WRONLY | os.O_CREAT)
    os.dup2(output, 1)
    os.dup2(output, 2)
    sys.stdout = sys.stderr = os.fdopen(output, "w", buffering=1)

    def before(owner: object, name: str, note) -> None:
        function = getattr(owner, name)

        def noted(*arguments):
            note(*arguments)
            return function(*arguments)

        setattr(owner, name, noted)

    before(connect, "open_twin", lambda name, world: worlds.append(world))
    before(TimeTagger, "_wait", lambda *_: acquisitions_s.append(time.monotonic()))
    before(World, "set_bias_ua", lambda _, bias_ua: biases.append((time.monotonic(), bias_ua)))
    before(Signals, "on_unraisable", lambda _, usual, dropped: swallowed.append(dropped.exc_value))
    before(command_line, "_trace_first", lambda *_: os.write(ready, b"!"))
    status = run(folder, speed, MEMBERS)
    live = [
        world.bias_ua or world.emitting or any(blade.shutter_open for blade in world.filters)
        for world in worlds
    ]
    seen = {
        "status": status,
        "live": any(live),
        "ramp_ua_per_s": max((world.exposure.ramp_ua_per_s for world in worlds), default=0),
        "acquisitions_s": acquisitions_s,
        "biases": biases,
        "swallowed": any(isinstance(error, KeyboardInterrupt) for error in swallowed),
    }
    (folder / "seen").write_text(json.dumps(seen), encoding="utf-8")


def trial(number: int, speed: int, delay_s: float) -> str:
    """What came of one signal. A good outcome starts with "stopped"."""
    with tempfile.TemporaryDirectory() as name:
        folder, (reader, writer) = Path(name), os.pipe()
        if not (pid := os.fork()):
            try:
                child(folder, speed, writer)
            finally:
                os._exit(0)
        os.close(writer)
        os.read(reader, 1)
        time.sleep(delay_s)
        os.kill(pid, number)
        sent_s = time.monotonic()
        ended = select.select([reader], [], [], PATIENCE_S)[0]  # the pipe closes with the child
        if not ended:
            os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
        os.close(reader)
        output = (folder / "output").read_text(encoding="utf-8")
        if not (folder / "seen").exists():
            return f"{'crashed' if ended else 'hung'}: {output[-500:]}"
        seen = json.loads((folder / "seen").read_text(encoding="utf-8"))
    if seen["live"] or seen["ramp_ua_per_s"] > 10:
        return f"left the bench unsafe: {output[-500:]}"
    if seen["status"] != 128 + number or "Exception ignored" in output:
        return f"ended with status {seen['status']}: {output[-500:]}"
    # One may have been on its way to the tagger.
    if (later := sum(time_s > sent_s for time_s in seen["acquisitions_s"])) > 1:
        return f"went on for {later} acquisitions"
    earlier_ua = [bias_ua for time_s, bias_ua in seen["biases"] if time_s < sent_s]
    outcome = "stopped under bias" if any(earlier_ua[-1:]) else "stopped at zero bias"
    return outcome + (", after Python had dropped the exception" if seen["swallowed"] else "")


def trials(count: int, seed: int = 0) -> Counter[str]:
    """The moments are spread over the time that a series of three members takes."""
    chance, spans_s = random.Random(seed), {}
    # Refits and figures would be most of a member's time, and no bench is live during them.
    with (
        redirect_stdout(io.StringIO()),
        redirect_stderr(io.StringIO()),
        patch("labctl.analysis.fitting.fit._USUAL_REPLICAS", 20),
        patch("labctl.report.page.svg", return_value='<svg width="1pt" height="1pt"/>'),
    ):
        for speed in (SPEEDS[0], *SPEEDS):  # the first only imports
            with tempfile.TemporaryDirectory() as folder:
                began_s = time.monotonic()
                assert run(Path(folder), speed, members=3) == 0
                spans_s[speed] = time.monotonic() - began_s
        outcomes: Counter[str] = Counter()
        for index in range(count):
            number, speed = chance.choice([signal.SIGINT, signal.SIGTERM]), SPEEDS[index % 2]
            outcomes[trial(number, speed, chance.uniform(0, spans_s[speed]))] += 1
    return outcomes


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as home:
        os.environ["LABCTL_HOME"] = home
        found = trials(int(sys.argv[1]) if sys.argv[1:] else 1000)
    for outcome, times in found.most_common():
        print(f"{times} {outcome}")
    sys.exit(any(not outcome.startswith("stopped") for outcome in found))
