"""The command's flags and help. This module imports nothing slow."""

import argparse
from typing import Any, NoReturn

_MAIN = """examples:
  bigcp demo                              see it work on real recordings
  bigcp info stack.tif                    what is in a file, and how it would be run
  bigcp preview stack.tif look.html       try it on a sample, and see what it would cost
  bigcp deconvolve stack.tif sharp.tif    find the blur and remove it
  bigcp report sharp.tif                  look at the result in a browser

`bigcp COMMAND --help` lists a command's options.
exit codes: 0 done, 1 stopped by a fault, 2 bad input, 130 interrupted"""

_DECONVOLVE = """examples:
  bigcp deconvolve stack.ome.tif sharp.ome.tif --report sharp.html
  bigcp deconvolve stack.tif sharp.tif --kernel psf.tif --dtype same
  bigcp deconvolve stack.nd2 sharp.ome.tif --optics na=1.4,wavelength_nm=461/520
  bigcp deconvolve stacks/*.tif sharp/ --optics --dark-level 100
  bigcp deconvolve scene.tif sharp.tif --mtf 0.3 --smoothing 0.7
  bigcp deconvolve treated.tif sharp.tif --like control-sharp.tif
  bigcp deconvolve clip.mov sharp.mp4 --select time=100:400 --codec hevc --crf 18
  bigcp deconvolve frames.npy sharp.zarr --dims time,y,x --causal-len 5
  bigcp deconvolve big.zarr sharp.zarr --workers 8 --memory-limit 4GiB
  bigcp deconvolve s3://bucket/in.zarr s3://bucket/out.zarr --scheduler tcp://head:8786

If a run is stopped, the same command continues it."""

_PREVIEW = """examples:
  bigcp preview big.zarr look.html
  bigcp preview stack.nd2 look.html --optics --dtype same --workers 8

It takes the flags of `deconvolve`, and writes only PAGE. The time that it gives for the
whole run is for the threads or workers that it ran on."""

_INFO = """examples:
  bigcp info cube.hdr
  bigcp info era5.nc --variable t2m --json
  bigcp info big.zarr --workers 8 --memory-limit 2GiB"""

_REPORT = """examples:
  bigcp report sharp.zarr                 writes sharp.html in this folder
  bigcp report sharp.tif look.html --input moved/stack.tif"""

_DEMO = """examples:
  bigcp demo
  bigcp demo trial --workers 4"""

_OPTICS = ("na", "wavelength_nm", "immersion", "sample", "confocal", "two_photon", "voxel_nm")
_CODECS = ("h264", "hevc", "av1", "vp9", "ffv1")
_TRUTHS = {"": True, "true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"bigcp: error: {message}; see `{self.prog} --help`\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        from importlib.metadata import version

        print(f"bigcp {version('bigcp')}")
        parser.exit()


class _Inputs(argparse.Action):
    """Sets ``input`` too, to the first, as the other commands have it."""

    def __call__(self, _: Any, arguments: argparse.Namespace, paths: Any, *__: Any) -> None:  # type: ignore[override]
        arguments.inputs, arguments.input = paths, paths[0]


class _Select(argparse.Action):
    """A repeated flag adds its ranges."""

    def __call__(self, _: Any, arguments: argparse.Namespace, pairs: Any, *__: Any) -> None:  # type: ignore[override]
        arguments.select = arguments.select or {}
        for dim, ends in pairs:
            if dim in arguments.select:
                raise argparse.ArgumentError(self, f"{dim!r} is named twice; give one range for it")
            arguments.select[dim] = ends


def parser() -> argparse.ArgumentParser:
    # An abbreviation that works today would break when a flag is added.
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    about = "Find the blur of a 3-D volume of any size, and restore the volume."
    main = _Parser(prog="bigcp", description=about, epilog=_MAIN, **style)
    main.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = main.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, purpose, examples, add_arguments in [
        ("deconvolve", "restore a volume, blind or with a known PSF", _DECONVOLVE, _deconvolve),
        ("preview", "restore a sample, and say what the whole run needs", _PREVIEW, _preview),
        ("info", "describe a volume and the plan for it, without running it", _INFO, _info),
        ("report", "write an HTML page that shows a result", _REPORT, _report),
        ("demo", "restore real recordings blind, and draw the results", _DEMO, _demo),
    ]:
        sentence = f"{purpose[0].upper()}{purpose[1:]}."
        command = commands.add_parser(
            name, help=purpose, description=sentence, epilog=examples, **style
        )
        add_arguments(command)
        _messages(command)
    return main


def _deconvolve(command: argparse.ArgumentParser) -> None:
    _input(command, several=True)
    about = "a path or URL, whose suffix names the format; for several inputs, a folder"
    command.add_argument("output", metavar="OUT", help=about)
    _output(command, "also write an HTML page that shows the result")
    _blur(command)
    _cluster(command)


def _preview(command: argparse.ArgumentParser) -> None:
    _input(command)
    command.add_argument("page", metavar="PAGE", help="the HTML file to write")
    _output(command, "left to the whole run; a preview writes only its own PAGE")
    _blur(command)
    _cluster(command)


def _output(command: argparse.ArgumentParser, report: str) -> None:
    add = command.add_argument_group("output").add_argument
    add("--dtype", metavar="TYPE", help="'same' as the input, or such as uint16 (default: floats)")
    add("--codec", choices=_CODECS, type=str.lower, help="a video's (default: by OUT's suffix)")
    add("--crf", type=int, metavar="N", help="its quality: higher is smaller (default: 10)")
    add("--report", metavar="PAGE", help=report)
    add("--keep-defects", action="store_true", help="leave spikes, stripes and dead elements in")
    add("--overwrite", action="store_true", help="replace an earlier output or report of bigcp")


def _info(command: argparse.ArgumentParser) -> None:
    _input(command)
    _blur(command)
    _cluster(command)


def _report(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("result", metavar="RESULT", help="an output of `bigcp deconvolve`")
    add("page", metavar="PAGE", nargs="?", help="the file to write (default: RESULT's name, .html)")
    add("--input", metavar="IN", help="the input, if it is no longer where it was")
    add("--variable", metavar="NAME", help="the array to read from --input")
    add("--anon", action="store_true", help="read from an object store without credentials")
    add("--overwrite", action="store_true", help="replace an earlier report")


def _demo(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("folder", metavar="FOLDER", nargs="?", default="bigcp-demo", help="default: %(default)s")
    add("--workers", type=int, metavar="N", help="run on a local Dask cluster of N processes")


def _input(command: argparse.ArgumentParser, several: bool = False) -> None:
    about = "a file, store, folder of slices or URL"
    if several:
        command.add_argument(
            "inputs", metavar="IN", nargs="+", action=_Inputs, help=f"{about}; or several alike"
        )
    else:
        command.add_argument("input", metavar="IN", help=about)
    add = command.add_argument_group("input").add_argument
    add("--variable", metavar="NAME", help="the array to read, where the file holds several")
    add("--dims", metavar="NAMES", help="name the axes in the file's order, such as time,y,x")
    add(
        "--select",
        type=_ranges,
        action=_Select,
        metavar="RANGES",
        help="take only these frames or samples, such as time=100:400,x=0:640",
    )
    add("--anon", action="store_true", help="read from an object store without credentials")


def _varies(text: str) -> list[str]:
    return [] if text == "none" else [name.strip() for name in text.split(",")]


def _blur(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("blur (all of it is found if you give none)")
    known, add = group.add_mutually_exclusive_group().add_argument, group.add_argument
    known(
        "--kernel",
        action="append",
        metavar="FILE",
        help="a measured PSF, a saved kernel or an earlier result; once, or once for each channel",
    )
    known(
        "--optics",
        type=_optics,
        nargs="?",
        const={},
        metavar="NUMBERS",
        help=f"compute a microscope's PSF from {', '.join(_OPTICS)}; the file's by default",
    )
    known("--fwhm", type=_figures, metavar="WIDTH", help="of a Gaussian: 2.4, 24m or y=2,x=2.4")
    known("--mtf", type=_figures, metavar="SHARE", help="of a Gaussian, at Nyquist: 0.3 or 0.3/0.2")
    known("--like", metavar="RESULT", help="apply an earlier output's settings, unchanged")
    add("--support", type=_support, metavar="SIZE", help="the kernel's size: 9, 5,9,9 or z=5,x=9")
    add("--varies", type=_varies, metavar="DIMS", help="the blur changes along these, or 'none'")
    add("--shutter", type=float, metavar="SHARE", help="of a video's frame period; 0: no streaks")
    add("--rank", type=int, metavar="N", help="the most separable terms; found by default")
    add("--method", choices=("auto", "alternating"), default="auto", help="default: auto")
    add("--causal-len", type=int, metavar="N", help="frames that the blur trails; 0: symmetric")
    add("--smoothing", type=float, default=1.0, metavar="TIMES", help="0.5: crisper; 2: softer")
    add = command.add_argument_group(
        "levels in the data's units: one, or 3/4.5 by channel"
    ).add_argument
    add("--noise", type=_levels, metavar="SIGMA", help="the noise's standard deviation")
    add("--alpha", type=_levels, metavar="WEIGHT", help="the weight of the prior")
    add("--dark-level", type=_levels, metavar="OFFSET", help="the camera's value for no light")


def _cluster(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("where it runs (default: local threads)").add_argument
    add("--workers", type=int, metavar="N", help="start a local Dask cluster of N processes")
    add("--memory-limit", metavar="SIZE", help="the memory of each of them, such as 4GiB")
    add("--scheduler", metavar="ADDRESS", help="join a running cluster, by address or JSON file")


def _messages(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("messages").add_argument
    add("--json", action="store_true", help="print one JSON object on standard output")
    add("--quiet", action="store_true", help="print nothing but errors (and --json)")


def _optics(text: str) -> dict[str, Any]:
    given: dict[str, Any] = {}
    try:
        for part in filter(None, text.split(",")):
            name, _, value = map(str.strip, part.lower().partition("="))
            name = name.replace("-", "_")
            if name not in _OPTICS or name in given:
                raise KeyError(name)
            if name in ("confocal", "two_photon"):
                given[name] = _TRUTHS[value]
            else:
                given[name] = list(map(float, value.split("/"))) if "/" in value else float(value)
    except (KeyError, ValueError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not like na=1.4,wavelength_nm=461/520,confocal; "
            f"the names are {', '.join(_OPTICS)}, and a bare --optics goes after IN and OUT"
        ) from None
    return given


def _ranges(text: str) -> list[tuple[str, list[int | None]]]:
    pairs = []
    try:
        for dim, _, span in (part.rpartition("=") for part in text.split(",")):
            ends = [int(end) if end.strip() else None for end in span.split(":")]
            if len(ends) == 1:
                ends.append(int(span) + 1 or None)
            if len(ends) > 2 or not dim.strip():
                raise ValueError(span)
            pairs.append((dim.strip(), ends))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not like time=100:400,x=0:640, y=8: or z=5; the ranges count whole "
            "samples or frames, and have no step"
        ) from None
    return pairs


def _levels(text: str) -> float | list[float]:
    try:
        levels = [float(part) for part in text.replace(",", "/").split("/")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 3, or 3/4.5 by channel") from None
    return levels[0] if len(levels) == 1 else levels


def _figures(text: str) -> Any:
    """A Gaussian's, which checks them: one, a list by band, or either for each dimension."""
    if "=" not in text:
        values = text.replace(",", "/").split("/")
        return values[0] if len(values) == 1 else values
    pairs = [part.split("=") for part in text.split(",")]
    if any(len(pair) != 2 for pair in pairs) or len(dict(pairs)) < len(pairs):
        raise argparse.ArgumentTypeError(f"{text!r} is not like y=2,x=2.4 or y=2/2.1,x=2.4/2.5")
    return {dim.strip(): _figures(value) for dim, value in pairs}


def _support(text: str) -> int | list[int] | dict[str, int]:
    try:
        if "=" in text:
            pairs = (part.rpartition("=") for part in text.split(","))
            return {dim.strip(): int(length) for dim, _, length in pairs}
        lengths = [int(part) for part in text.lower().replace("x", ",").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 9, 5,9,9 or z=5,x=9") from None
    return lengths[0] if len(lengths) == 1 else lengths
