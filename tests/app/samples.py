"""The files that release 0.2.0 wrote on its twins, in tests/samples/0.2.0. Never regenerate them.

rough.h5   config/rough-bench.toml with every default check, and three points
edge.h5    the edge readout with every default check, and two points
killed.h5  pixels of 20 and 50 %, killed as the third of three points began
stuck.h5   complete, but left in its journal by a step `trace` whose axis is its own scale
series     one pixel of 80 % at 7 µA (killed after its last record), 9 µA (killed in its second
           point) and 10 µA (not begun)
cuts.json  four classes of pulses with two values
"""

import lzma
from pathlib import Path

RELEASE_0_2 = Path(__file__).parents[1] / "samples" / "0.2.0"


def unpacked(name, folder):
    """A copy in `folder` of a run with its journal, or of a series."""
    for packed in (*RELEASE_0_2.glob(f"{name}*.xz"), *RELEASE_0_2.glob(f"{name}/*.xz")):
        copy = folder / packed.relative_to(RELEASE_0_2).with_suffix("")
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(lzma.decompress(packed.read_bytes()))
    return folder / name
