"""The command, or else the Python call, that repeats a run."""

import shlex
from collections.abc import Mapping
from typing import Any

_DEFAULTS = {"method": "auto", "keep_defects": False, "smoothing": 1.0}
_OPTIONS = (
    *("kernel", "support", "rank", "method", "causal_len"),
    *("noise", "alpha", "keep_defects", "varies", "shutter"),
    *("like", "smoothing", "dark_level", "fwhm", "mtf", "dtype", "codec", "crf"),
)
_GAUSSIAN = ("fwhm", "mtf")


def repeat(settings: Mapping[str, Any], default_knobs: Mapping[str, Any]) -> str:
    if settings.get("pooled"):  # the result itself holds what its job has learnt
        settings = {**settings, "like": settings["output"], "output": "OUT"}
    options = {
        name: settings[name]
        for name in _OPTIONS
        if settings.get(name) not in (None, _DEFAULTS.get(name))
    }
    knobs = {
        k: v for k, v in (settings.get("alternating") or {}).items() if v != default_knobs.get(k)
    }
    if settings.get("kernels"):
        options["kernel"] = settings["kernels"]
    optics = settings.get("optics")  # as the flag spells them
    unnamed = not {"kernel", "like", *_GAUSSIAN} & set(options) and optics is None
    kernel_in_memory = options.get("method") == "known kernel" and unnamed
    if options.get("method") == "known kernel":
        del options["method"]
    in_memory = kernel_in_memory or options.get("like") is True
    if settings.get("input") and settings.get("output") and not (knobs or in_memory):
        return _shell(
            settings, options if optics is None else {**options, "optics": optics or True}
        )
    arguments = {name: repr(value) for name, value in options.items()}
    if kernel_in_memory:
        arguments["kernel"] = "kernel"
    if options.get("like") is True:
        arguments["like"] = "earlier"
    for name in set(_GAUSSIAN) & set(arguments):
        arguments["kernel"] = f"bigcp.Gaussian({name}={arguments.pop(name)})"
    if optics is not None:
        arguments["kernel"] = _optics(optics)
    if knobs:
        arguments["method"] = (
            f"bigcp.Alternating({_keywords({k: repr(v) for k, v in knobs.items()})})"
        )
    if settings.get("output"):
        arguments["out"] = repr(settings["output"])
    return f"bigcp.deconvolve({', '.join(filter(None, ['volume', _keywords(arguments)]))})"


def _optics(flag: str) -> str:
    pairs = (item.split("=") for item in flag.split(",") if item)
    values = {name: text.title().split("/") for name, text in pairs}
    texts = {name: v[0] if len(v) == 1 else f"[{', '.join(v)}]" for name, v in values.items()}
    return f"bigcp.Optics({_keywords(texts)})"


def _keywords(arguments: Mapping[str, str]) -> str:
    return ", ".join(f"{name}={value}" for name, value in arguments.items())


def _shell(settings: Mapping[str, Any], options: Mapping[str, Any]) -> str:
    words = ["bigcp", "deconvolve", settings["input"], settings["output"]]
    naming = {name: settings[name] for name in ("variable", "dims") if settings.get(name)}
    if settings.get("dataset"):  # the first runs over its variables
        naming["dims"] = naming["dims"][1:]
    if ranges := settings.get("select"):
        naming["select"] = {
            dim: ":".join("" if end is None else str(end) for end in ends)
            for dim, ends in ranges.items()
        }
    for name, value in {**naming, **options}.items():
        flag = "--" + name.replace("_", "-")
        if value is True:
            words.append(flag)
            continue
        for text in value if name == "kernel" and isinstance(value, list) else [_spelled(value)]:
            words += [f"{flag}={text}"] if text.startswith("-") else [flag, text]
    return shlex.join(words)


def _spelled(value: Any) -> str:
    if isinstance(value, Mapping):
        return ",".join(f"{dim}={_spelled(own).replace(',', '/')}" for dim, own in value.items())
    return ",".join(map(str, value)) or "none" if isinstance(value, list | tuple) else str(value)
