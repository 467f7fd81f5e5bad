import json
import os
import subprocess
import sys

import pytest

from bigcp.bars.terminal import Log
from bigcp.cli.terminal import Outcome, Terminal


def test_a_log_gets_the_time_left_now_and_then():
    lines, clock = [], iter([0, 1, 20, 21, 100])
    with Log(lines.append, clock.__next__).stage("Restoring", 10) as advance:
        for _ in range(3):
            advance(1)
    assert lines == [
        "Restoring ...",
        "Restoring: 2 of 10, about 1 min 20 s left",
        "Restoring: done in 1 min 40 s",
    ]


def test_names_cannot_steer_the_terminal(capsys):
    Terminal(quiet=False, as_json=False).finish(Outcome([("input", "a\x1b[2J\rb")], {}))
    assert capsys.readouterr().out.split() == ["input", r"a\x1b[2J\rb"]


def test_json_is_strict(capsys):
    Terminal(quiet=False, as_json=True).finish(Outcome([], {"noise": [float("nan"), 1]}))
    assert json.loads(capsys.readouterr().out) == {"noise": [None, 1]}


def test_a_terminal_gets_bars_with_the_time_left():
    pty = pytest.importorskip("pty")
    script = """
from bigcp.cli.terminal import Terminal
with Terminal(quiet=False, as_json=False).stage("Restoring [red]", 4) as advance:
    advance(1)
    __import__("time").sleep(1)
"""
    reader, writer = pty.openpty()
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "100"}
    subprocess.run([sys.executable, "-c", script], stderr=writer, env=environment, check=True)
    shown = os.read(reader, 2**16).decode()
    os.close(reader), os.close(writer)
    assert all(part in shown for part in ("\x1b[", "Restoring [red]", "25%", "s left"))
