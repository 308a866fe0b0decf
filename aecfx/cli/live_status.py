"""What `aecfx live` shows while it runs, and how it ends."""

import logging
import shutil
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from aecfx.live import Session, Status

REFRESH_S = 0.2
LOGGED_EVERY_S = 10.0  # where standard error is not a terminal
ENDING_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP")


def status_line(status: "Status") -> str:
    return "  ".join(
        [
            *["MUTED"] * status.muted,
            *["CLIPPING"] * status.mic_clipping,
            *["NO REFERENCE"] * status.reference_dead,
            f"mic {status.mic_db:.0f} ref {status.reference_db:.0f} out {status.clean_db:.0f}",
            f"echo {round(-status.erle_db):+d} dB" if status.erle_s else "echo not known yet",
            "no delay yet" if status.delay_ms is None else f"delay {status.delay_ms:.0f} ms",
            f"{round(status.drift_ppm):+d} ppm",
            f"xruns {status.xruns}",
            f"load {status.load:.0%}",
        ]
    )


def summary(status: "Status") -> str:
    delay = "no delay found" if status.delay_ms is None else f"delay {status.delay_ms:.0f} ms"
    removed = f"{status.mean_erle_db:.1f} dB of echo removed"
    removed = removed if status.erle_s else "the far end never talked alone"
    return (
        f"{status.seconds:.1f} s: {removed}, {delay}, "
        f"drift {round(status.drift_ppm):+d} ppm, {status.xruns} xrun(s), "
        f"99.9% of blocks under {status.load_p999:.0%} load."
    )


@contextmanager
def caught_signals() -> Iterator[list[int]]:
    """A signal is the usual way to end a call, so it is only noted, and the run ends in order."""
    caught: list[int] = []
    numbers = [getattr(signal, name) for name in ENDING_SIGNALS if hasattr(signal, name)]
    before = {
        number: signal.signal(number, lambda received, _: caught.append(received))
        for number in numbers
        if signal.getsignal(number) != signal.SIG_IGN or number == signal.SIGINT  # as under nohup
    }
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def show_until_end(session: "Session", signals: list[int]) -> None:
    logger, logged_s, wait_s = logging.getLogger("aecfx"), 0.0, 0.0
    logger.addFilter(_make_way)
    try:
        while not session.wait(REFRESH_S) and not signals:
            if sys.stderr.isatty():
                _overwrite(status_line(session.status))
            elif (wait_s := wait_s - REFRESH_S) <= 0:
                status = session.status
                if status.seconds >= logged_s + LOGGED_EVERY_S:
                    logged_s += LOGGED_EVERY_S
                    click.echo(status_line(status), err=True)
                wait_s = logged_s + LOGGED_EVERY_S - status.seconds
    finally:
        logger.removeFilter(_make_way)
        _overwrite("")


def _make_way(_: logging.LogRecord) -> bool:
    _overwrite("")
    return True


def _overwrite(line: str) -> None:
    if sys.stderr.isatty():
        width = shutil.get_terminal_size().columns - 1
        click.echo(f"\r{line:{width}.{width}}\r", nl=False, err=True)
