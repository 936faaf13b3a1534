"""Processor time and peak memory of a series of 5 members and of 50, each in a new process.

The members are short, with given thresholds and no reports of their own, so that whatever the
series adds would show. Needs Linux or macOS.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import labctl

SHORT = {
    "sweep.mu": [0.5, 2],
    "simulation.pixel_efficiencies": [0.8],
    "thresholds.levels_v": [0.05],
    **{f"checks.{name}": False for name in ("meter", "attenuators", "sweep")},
}


def measure(members, folder):
    from labctl.report.writing import write_series_report

    def series(count, name):
        biases_ua = [9 + 2 * i / count for i in range(count)]
        vary = {"detector.bias_ua": biases_ua}
        return labctl.run_series(vary=vary, out=folder / name, overrides=SHORT, report=False)

    write_series_report(series(1, "warm-up"))
    began_s = time.process_time()
    result = series(members, "series")
    measured_s = time.process_time()
    write_series_report(result)
    assert result.status == "complete"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_mb = peak / (1e6 if sys.platform == "darwin" else 1e3)
    return (measured_s - began_s) / members, time.process_time() - measured_s, peak_mb


if __name__ == "__main__" and sys.argv[1:]:
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["LABCTL_HOME"] = scratch
        print(json.dumps(measure(int(sys.argv[1]), Path(scratch))))
elif __name__ == "__main__":
    rows = {
        members: json.loads(subprocess.check_output([sys.executable, __file__, str(members)]))
        for members in (5, 50)
    }
    for members, (each_s, report_s, peak_mb) in rows.items():
        print(f"{members} members: {each_s:.3f} s each, report {report_s:.2f} s, {peak_mb:.0f} MB")
    time_ratio, memory_ratio = (rows[50][i] / rows[5][i] for i in (0, 2))
    print(f"50 over 5: time for each {time_ratio:.2f}, peak memory {memory_ratio:.2f}")
    sys.exit(max(time_ratio, memory_ratio) > 1.2)
