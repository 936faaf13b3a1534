"""Check that a table ten times as long takes about ten times as long to read, and that a large
one takes only a few times its size in memory."""

import argparse
import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
from timing import best_seconds

from labctl import TableOptions
from labctl.files.pulses.contents import Choice
from labctl.files.pulses.reading import read_pulses
from labctl.files.tables.counts_table import read_counts
from labctl.files.tables.curve_table import read_histograms

sys.path.insert(0, str(Path(__file__).parents[2]))
from tests.app.files import made_files

WORST_RATIO = 15
WORST_MEMORY = 8


def counts_text(rows: int) -> str:
    clicks = np.random.default_rng(0).multinomial(10**7, [0.6, 0.3, 0.07, 0.02, 0.01], rows)
    lines = (f"{0.1 + i / rows:.6f},{','.join(map(str, row))}\n" for i, row in enumerate(clicks))
    return "mu,n0,n1,n2,n3,n4\n" + "".join(lines)


def german_text(rows: int) -> str:
    return counts_text(rows).replace(",", ";").replace(".", ",")


def histogram_text(rows: int) -> str:
    counts = np.random.default_rng(0).poisson(500, rows)
    return "time_ps,counts\n" + "".join(f"{i}.5,{count}\n" for i, count in enumerate(counts))


def channels_text(rows: int) -> str:
    counts = np.random.default_rng(0).poisson(500, (rows, 16)).tolist()
    lines = (f"{i}\t" + "\t".join(map(str, row)) + "\n" for i, row in enumerate(counts))
    return "time_ps" + "\tcounts" * 16 + "\n" + "".join(lines)


def traces_mv(rows: int) -> np.ndarray:
    return made_files.traces_mv(np.random.default_rng(0), rows // len(made_files.TIMES_NS))[1]


def read_traces(path: Path) -> None:
    read_pulses([path], Choice([], None, None, None, TableOptions()))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000, help="rows of the shorter table")
    rows = parser.parse_args().rows
    missed = False
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, make, read in (
            ("counts", counts_text, read_counts),
            ("counts, decimal commas", german_text, read_counts),
            ("histogram", histogram_text, read_histograms),
            ("LeCroy sequence", lambda n: made_files.lecroy_text(traces_mv(n)), read_traces),
            ("Infiniium segments", lambda n: made_files.infiniium(traces_mv(n)), read_traces),
            ("WaveDump", lambda n: made_files.wavedump_text(traces_mv(n)), read_traces),
        ):
            seconds = []
            for length in (rows, 10 * rows):
                path.write_text(make(length), encoding="utf-8")
                seconds.append(best_seconds(read, path))
            ratio = seconds[1] / seconds[0]
            missed |= ratio > WORST_RATIO
            print(
                f"{name}: {rows:,} rows {seconds[0]:.3f} s, {10 * rows:,} rows {seconds[1]:.3f} s, "
                f"ratio {ratio:.1f} (at most {WORST_RATIO})"
            )
        for name, text in (
            ("histogram", histogram_text(30 * rows)),
            ("16 histograms", channels_text(10 * rows)),
        ):
            path.write_text(text, encoding="utf-8")
            tracemalloc.start()
            read_histograms(path)
            times = tracemalloc.get_traced_memory()[1] / len(text)
            tracemalloc.stop()
            missed |= times > WORST_MEMORY
            print(f"{name}: memory is {times:.1f} times the file (at most {WORST_MEMORY})")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
