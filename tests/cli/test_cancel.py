import os
import pty
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from file_pairs import (
    AECFX,
    STALLS_HZ,
    call,
    hear_ctrl_c,
    run,
    trouble_options,
    wait_until,
    write,
    write_call,
    write_preset,
)


@pytest.fixture(autouse=True)
def beside_a_pair(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_call()


def contents():
    return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def test_the_summary():
    result = run("cancel", "mic.wav", "ref.wav", "-o", "out.flac")
    for part in ("Wrote out.flac: 4.0 s", "delay found", " ms", "echo removed", "real time"):
        assert part in result.stdout


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing.wav ref.wav -o out.wav", "no file missing.wav"),
        ("mic.wav bad.json -o out.wav", "not audio"),
        ("mic.wav -o out.wav", "no reference"),
        ("mic.wav ref.wav -o out.wav --preset bad.json", "bad.json"),
        ("mic.wav ref.wav -o out.wav --set kalman.tail_ms=1e9", "tail_ms"),
        ("mic.wav ref.wav -o out.wav --ref-channels 0,1", "counted from 1"),
        ("mic.wav ref.wav -o out.wav --ref-channels middle", "Give left, right, or numbers"),
        ("mic.wav ref.wav -o out.wav --ref-channels 1,1", "once"),
        ("ref.wav -o out.wav --mic-channels 1-2", "No channel"),
        ("mic.wav nine.wav -o out.wav", "--ref-channels"),
        ("mic.wav ref.wav -o nine.wav", "--force"),
        ("mic.wav ref.wav -o ./ref.wav --force", "is an input"),
        ("mic.wav ref.wav -o link.wav --force", "is an input"),
        ("mic.wav ref.wav -o nowhere/out.wav", "folder does not exist"),
        ("mic.wav ref.wav -o . --force", "is a folder"),
        ("mic.wav ref.wav -o out.xyz", ".flac"),
        ("mic.wav ref.wav -o out.wav --report out.wav", "both"),
        ("mic.wav ref.wav -o out.wav --report mic.wav --force", "is an input"),
    ],
)
def test_wrong_use_gets_one_paragraph_and_changes_nothing(arguments, cause):
    Path("bad.json").write_text('{"version": 1, "capture": [{"plugin": "kalmann"}]}')
    Path("link.wav").hardlink_to("mic.wav")
    write("nine.wav", np.zeros((9, 10)))
    before = contents()
    result = run("cancel", *arguments.split(), status=2)
    (line,) = result.stderr.splitlines()
    assert cause in line
    assert not result.stdout
    assert contents() == before


def test_a_file_name_cannot_steer_the_terminal():
    result = run("cancel", "\x1b[2J[red]a.wav", "ref.wav", "-o", "out.wav", status=2)
    assert r"\x1b[2J[red]a.wav" in result.stderr


def test_the_report():
    write("<b>.wav", (8 * call()[0]).clip(-0.5, 0.5))
    run("cancel", "<b>.wav", "ref.wav", "-o", "out.wav", "--report", "page.html")
    page = Path("page.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;.wav) is clipped" in page
    assert "<b>.wav" not in page


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_leaves_nothing(stop):
    write("mic.wav", call()[0], STALLS_HZ)
    command = [*AECFX, "cancel", "mic.wav", "ref.wav", "-o", "out.wav", *trouble_options()]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=hear_ctrl_c
    ) as process:
        wait_until(Path("stalled").exists)
        assert list(Path().glob(".out.wav*"))
        process.send_signal(stop)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 128 + stop
    assert not list(Path().glob("*out.wav*"))


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    command = [*AECFX, "cancel", "mic.wav", "ref.wav", "-o", "out.wav", "--preset", write_preset()]
    shown = b""
    with subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm"}):
        os.close(theirs)
        with suppress(OSError):  # how a terminal says that its last writer has gone
            while more := os.read(ours, 4096):
                shown += more
    os.close(ours)
    assert b"Cancelling" in shown
    assert b"100%" in shown
