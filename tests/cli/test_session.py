import signal
import sys
import time

import pytest

from bigcp.cli import commands, main


class Future:
    def __init__(self, at_its_end):
        self.at_its_end = at_its_end

    def __del__(self):
        self.at_its_end()


def test_a_signal_that_lands_in_a_finalizer_still_stops_the_command(monkeypatch, capsys):
    def info(arguments, terminal):
        Future(lambda: signal.raise_signal(signal.SIGTERM))
        for _ in range(2000):
            time.sleep(0.01)
        pytest.fail("it went on")

    monkeypatch.setattr(commands, "info", info)
    assert main(["info", "in.zarr"]) == 130
    assert "interrupted" in capsys.readouterr().err


def test_a_finalizers_other_errors_go_where_they_went(monkeypatch):
    def info(arguments, terminal):
        Future(lambda: 1 / 0)
        raise OSError("the end")

    dropped = []
    monkeypatch.setattr(commands, "info", info)
    monkeypatch.setattr(sys, "unraisablehook", dropped.append)
    assert main(["info", "in.zarr"]) == 1
    assert ZeroDivisionError in [one.exc_type for one in dropped]
    assert sys.unraisablehook == dropped.append
