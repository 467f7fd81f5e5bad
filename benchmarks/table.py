"""Compare bigcp with other tools in time, memory and PSNR, and print a Markdown table."""

import argparse
import tempfile
from pathlib import Path

import measure
import rows_commands
import rows_kernels
import rows_scaling
from measure import Comparison
from scene import Scene, add_arguments

ROWS = {
    "video": rows_commands.video,
    "shaken": rows_commands.shaken,
    "cube": rows_commands.cube,
    "stack": rows_commands.stack,
    "volume": rows_commands.volume,
    "workers": rows_scaling.workers,
    "tenfold": rows_scaling.tenfold,
    "fft": rows_kernels.transform,
    "step": rows_kernels.step,
}
ON_REQUEST = {
    "slices": rows_scaling.slices,
    "alternating": rows_scaling.alternating,
    "frames": rows_scaling.frames,
    "length": rows_commands.length,
}


def main() -> None:
    known = ROWS | ON_REQUEST
    parser = argparse.ArgumentParser(description=__doc__, epilog="It needs 12 GB in TMPDIR.")
    choices = f"any of {', '.join(ROWS)} (the default), and {', '.join(ON_REQUEST)}"
    parser.add_argument("rows", nargs="*", help=choices)
    add_arguments(parser)
    parser.add_argument("--cube", help="a cube with its bands first, instead of a mixed one")
    parser.add_argument("--psf", help="a 3-D PSF, instead of the computed widefield one")
    parser.add_argument("--against", metavar="COMMIT", help="also run bigcp as it was then")
    given = parser.parse_args()
    if unknown := set(given.rows) - set(known):
        parser.error(f"no row is called {', '.join(sorted(unknown))}")
    measure.warn_if_busy()
    with tempfile.TemporaryDirectory(prefix="bigcp-bench-") as folder:
        scene = Scene(Path(folder), given.small, given.clip, given.cube, given.psf, given.against)
        print(f"{measure.machine()}.")
        measure.print_header(["Work", "Tool", "Seconds", "Ratio", "Peak MiB", "PSNR, dB"])
        for name in given.rows or ROWS:
            _print(known[name](scene))


def _print(comparison: Comparison) -> None:
    for n, run in enumerate(comparison.runs):
        took = f"{run.seconds:.{1 if run.seconds > 1 else 3}f}"
        ratio = f"{run.seconds / comparison.runs[0].seconds:.2f}"
        peak = f"{run.peak / 2**20:,.0f}" if run.peak else ""
        psnr = "" if run.psnr is None else f"{run.psnr:.1f}"
        measure.print_row(["" if n else comparison.work, run.tool, took, ratio, peak, psnr])


if __name__ == "__main__":
    main()
