"""What a long run shows while it works."""

import re

from xvajax.cli import _progress


def test_a_log_gets_a_line_now_and_then(capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "0")
    with _progress.shown_progress() as report:
        report("Simulating", 1, 9)
        monkeypatch.setattr(_progress, "_QUIET_SECONDS", -1)
        report("Calibrating", 0, 1)
        report("Simulating", 2, 9)
    printed = capsys.readouterr()
    assert (printed.out, printed.err.split()) == ("", ["Simulating:", "2", "of", "9"])


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    with _progress.shown_progress() as report:
        report("Simulating", 3, 9)
    printed = capsys.readouterr()
    assert not printed.out
    assert re.search("Simulating.*━.*3/9", printed.err)
