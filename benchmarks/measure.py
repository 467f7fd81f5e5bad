"""Clocks, memory gauges and Markdown."""

import os
import platform
import resource
import shlex
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import psutil
from dask.system import CPU_COUNT
from dask.utils import format_bytes

# Linux counts a parent's memory in its child's peak, so a small process stands between.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
code = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(code)
"""


@dataclass(frozen=True)
class Run:
    tool: str
    seconds: float
    peak: int | None = None  # bytes
    psnr: float | None = None


@dataclass(frozen=True)
class Comparison:
    work: str
    runs: Sequence[Run]  # the first is the measure of the others


def process(command: Sequence[object], environment: Mapping[str, str]) -> tuple[float, int]:
    """The seconds and the peak resident bytes of a command."""
    words = [sys.executable, "-c", _LAUNCHER, *map(str, command)]
    done = subprocess.run(words, env={**os.environ, **environment}, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{shlex.join(words[3:])} failed:\n{done.stderr}")
    took, peak = done.stdout.split()
    return float(took), int(peak) * (1 if sys.platform == "darwin" else 1024)


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best_of(repeats: int, *works: Callable[[], object]) -> list[float]:
    """The shortest time of each. They take turns, so that a slow spell hits them all."""
    rounds = [[seconds(work) for work in works] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def peak_resident() -> int:
    """Of this process, in bytes."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage starts from the parent's peak
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return (
        f"{CPU_COUNT} cores of {names[0] if names else platform.machine()}, "
        f"{format_bytes(psutil.virtual_memory().total)}, Python {platform.python_version()}"
    )


def warn_if_busy() -> None:
    if (load := os.getloadavg()[0]) > CPU_COUNT / 2:
        print(f"The load average is {load:.1f}: these times may mean little.", file=sys.stderr)


def print_row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(titles: Sequence[str]) -> None:
    print()
    print_row(titles)
    print("|" + "---|" * len(titles))


def sides(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))
