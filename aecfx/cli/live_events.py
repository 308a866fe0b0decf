"""`aecfx live` for an agent in another process: a signal in, and lines of JSON out."""

import json
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from threading import Event, Thread
from time import monotonic, sleep
from typing import IO

from aecfx.cli.live_pcm import PipeReader
from aecfx.errors import AecfxError
from aecfx.files.destination import PIPE
from aecfx.live import Session

POLL_S = 0.02
# A writer that is blocked in mid-sentence refills the pipe at once. One that never ends is cut off.
EMPTY_S, LONGEST_DISCARDING_S = 0.05, 1.0
# A field of the status, and the events of its rise and of its fall.
EVENTS = {
    "near_end_active": ("talk_started", "talk_ended"),
    "interrupting": ("interrupting", None),
    "playing": ("playback_started", "playback_finished"),
}


@contextmanager
def drop_requests() -> Iterator[Event]:
    """Set by SIGUSR1, where there is one."""
    requested = Event()
    with ExitStack() as stack:
        if hasattr(signal, "SIGUSR1"):
            before = signal.signal(signal.SIGUSR1, lambda *_: requested.set())
            stack.callback(signal.signal, signal.SIGUSR1, before)
        yield requested


@contextmanager
def serving(session: Session, far: object, requested: Event, target: str | None) -> Iterator[None]:
    """On a thread, so that a reader who has stopped reading cannot keep the run from ending."""

    def work() -> None:
        with suppress(AecfxError, OSError), ExitStack() as stack:  # the run or the reader has ended
            lines: IO[str] | None = sys.stderr if target == PIPE else None
            if target not in (None, PIPE):
                lines = stack.enter_context(Path(str(target)).open("w"))
            for event in _events(session, far, requested):
                if lines:
                    print(json.dumps(event), file=lines, flush=True)

    thread = Thread(target=work, daemon=True)
    if target is not None or isinstance(far, PipeReader):
        thread.start()
    yield
    session.stop()
    if thread.is_alive():
        thread.join(LONGEST_DISCARDING_S)


def _events(session: Session, far: object, requested: Event) -> Iterator[dict[str, object]]:
    was, start_s, has_ended = dict.fromkeys(EVENTS, False), 0.0, False
    while not has_ended:
        has_ended, names = session.wait(POLL_S), list[str | None]()
        if requested.is_set() and isinstance(far, PipeReader):
            _drop(session, far)
            requested.clear()
            names, was["playing"] = ["playback_dropped"], False
        status = session.status
        for field, (rise, fall) in EVENTS.items():
            if was[field] != (now := getattr(status, field)):
                names.append(rise if now else fall)
            was[field] = now
        for name in filter(None, names):
            heard_s = round(status.played_s - start_s, 3)
            yield {"event": name, "seconds": status.seconds, "heard_s": heard_s}
        if not status.playing:
            start_s = status.played_s


def _drop(session: Session, far: PipeReader) -> None:
    """What waits in the pipe goes too."""
    far.is_discarding, began_s = True, monotonic()
    while monotonic() < began_s + LONGEST_DISCARDING_S:
        session.drop_playback()
        sleep(POLL_S)
        if monotonic() > far.empty_since_s + EMPTY_S and not session.status.playing:
            break
    far.is_discarding = False
