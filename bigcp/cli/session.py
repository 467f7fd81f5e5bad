"""Run one command, and turn however it ends into a message and an exit code."""

import _thread
import logging
import os
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

from bigcp import progress
from bigcp.cli import tuning
from bigcp.cli.terminal import Terminal
from bigcp.errors import InputError, RunError

_AGAIN_SECONDS = 0.05


def run(arguments: Namespace) -> int:
    terminal = Terminal(quiet=arguments.quiet, as_json=arguments.json)
    try:
        with _undisturbed(), progress.listening(terminal.stage):
            # Where NumPy is loaded already, the process is another program's.
            with nullcontext() if "numpy" in sys.modules else tuning.loading():
                from bigcp.cli import commands

            return terminal.finish(getattr(commands, arguments.command)(arguments, terminal))
    except InputError as fault:
        return terminal.fail(str(fault), 2)
    except BrokenPipeError:  # `| head`: Python would complain again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (RunError, OSError) as fault:
        return terminal.fail(str(fault), 1)
    except MemoryError:
        return terminal.fail("out of memory; pass --workers and --memory-limit to bound it", 1)
    except KeyboardInterrupt:
        way_on = "; the same command continues the run" if arguments.command == "deconvolve" else ""
        return terminal.fail("interrupted" + way_on, 130)


@contextmanager
def _undisturbed() -> Iterator[None]:
    """Silence the libraries, unless Python was given -W, and take SIGTERM for Ctrl-C."""
    with ExitStack() as undo:
        if not sys.warnoptions:
            undo.enter_context(warnings.catch_warnings(action="ignore"))
            undo.callback(logging.disable, logging.root.manager.disable)
            logging.disable()
        if threading.current_thread() is threading.main_thread():
            previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
            undo.callback(signal.signal, signal.SIGTERM, previous)
            undo.callback(setattr, sys, "unraisablehook", sys.unraisablehook)
            sys.unraisablehook = partial(_interrupt_again, sys.unraisablehook)
        yield


def _interrupt_again(otherwise: Callable[[Any], object], dropped: Any) -> None:
    """Python drops a Ctrl-C that lands in a finalizer, and each of Dask's futures has one."""
    if dropped.exc_type is KeyboardInterrupt:  # not at once, or it would land in this hook
        threading.Timer(_AGAIN_SECONDS, _thread.interrupt_main, [signal.SIGTERM]).start()
    else:
        otherwise(dropped)
