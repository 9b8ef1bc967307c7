import os
import signal
import sys
import warnings

import pytest

from inrgrad.cli import signals
from inrgrad.cli.console import plain_warnings, progress, say


def test_a_log_gets_a_line_at_every_tenth(capsys):
    with progress("step", 750) as update:
        for step in range(751, 1001):
            update(step, 1000, 1 / step)
    lines = capsys.readouterr().err.splitlines()
    assert [line.split("  ")[:2] for line in lines] == [
        ["step 800/1000", "loss 0.00125"],
        ["step 900/1000", "loss 0.001111"],
        ["step 1000/1000", "loss 0.001"],
    ]
    assert [line.endswith(" left") for line in lines] == [True, True, False]


def test_a_terminal_gets_a_bar(monkeypatch):
    screen, terminal = os.openpty()
    monkeypatch.setenv("TERM", "xterm")
    with open(terminal, "w", encoding="utf-8") as stream:
        monkeypatch.setattr(sys, "stderr", stream)
        with progress("step") as update:
            update(5, 8, 0.25)
        shown = b""
        while b"loss 0.25" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert "━" in shown.decode(errors="ignore")
    assert b"5/8" in shown


def test_a_closed_pipe_does_not_end_the_run(monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    stream = open(writer, "w")  # noqa: SIM115
    monkeypatch.setattr(sys, "stderr", stream)
    say("nobody listens")
    with pytest.raises(BrokenPipeError):
        stream.close()


def test_warnings_are_plain_lines_shown_once(capsys):
    with plain_warnings():
        warnings.simplefilter("always")
        for _ in range(2):
            warnings.warn("the [red] data look raw", stacklevel=1)
    assert capsys.readouterr().err == "warning: the [red] data look raw\n"


def test_only_a_second_ctrl_c_breaks_a_hold():
    before = signal.getsignal(signal.SIGTERM)
    with signals.holding(announce=False) as held:
        for number in (signal.SIGTERM, signal.SIGTERM, signal.SIGINT):
            signal.raise_signal(number)
            assert held.number == number
        with pytest.raises(signals.Stopped, match="SIGINT"):
            signal.raise_signal(signal.SIGINT)
    assert signal.getsignal(signal.SIGTERM) == before
