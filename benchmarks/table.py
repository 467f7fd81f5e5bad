"""Measure speed and memory as ratios in one run, and print them as a Markdown table."""

import argparse
import sys
import tempfile
from pathlib import Path

import measure
import rows_commands
import rows_kernels
import rows_memory
import rows_peers
import rows_runs
import rows_varying
from scene import TAPS, Scene, add_arguments

ROWS = {
    "video": rows_commands.video,
    "cube": rows_commands.cube,
    "stack": rows_commands.stack,
    "volume": rows_commands.volume,
    "convolution": rows_kernels.convolution,
    "step": rows_kernels.step,
    "peers": rows_peers.speed,
    "psnr": rows_peers.quality,
    "blind": rows_runs.blind,
    "finding": rows_varying.finding,
    "blend": rows_varying.blend,
    "zarr": rows_runs.stores,
    "workers": rows_runs.workers,
    "tenfold": rows_runs.tenfold,
    "slices": rows_memory.slices,
    "help": rows_runs.start_up,
}
ON_REQUEST = {
    "alternating": rows_memory.alternating,
    "frames": rows_varying.long_video,
    "motion": rows_commands.motion,
    "length": rows_commands.length,
}


def main() -> int:
    known = ROWS | ON_REQUEST
    parser = argparse.ArgumentParser(
        description=__doc__, epilog="It needs 12 GB in TMPDIR, and exits with 1 on a missed target."
    )
    parser.add_argument(
        "rows", nargs="*", help=f"any of: {', '.join(known)} (default: all but the last four)"
    )
    add_arguments(parser)
    parser.add_argument("--cube", help="a cube with its bands first, instead of a mixed one")
    parser.add_argument("--psf", help="a 3-D PSF, instead of the computed widefield one")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - set(known):
        parser.error(f"no row is called {', '.join(sorted(unknown))}")
    measure.warn_if_busy()
    with tempfile.TemporaryDirectory(prefix="bigcp-bench-") as folder:
        scene = Scene(Path(folder), arguments.small, arguments.clip, arguments.cube, arguments.psf)
        sizes = f"{measure.sides(scene.shape)} voxels, a {measure.sides(TAPS.shape)} kernel"
        print(f"{sizes}; {measure.machine()}.")
        measure.print_header(["what", "measured", "target", "met", "detail"])
        missed = 0
        for name in arguments.rows or ROWS:
            for row in known[name](scene):
                met = "yes" if row.met else "**no**"
                measure.print_row([row.what, row.figure, row.target, met, row.detail])
                missed += not row.met
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
