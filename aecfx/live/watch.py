"""What is watched beside the audio: news of the devices, things to warn of, the preset file."""

import logging
from collections.abc import Callable
from pathlib import Path
from queue import SimpleQueue
from threading import Event

from aecfx.errors import AecfxError
from aecfx.live.audio_loop import AudioLoop

TICK_S, REPORT_EVERY_S = 0.1, 0.25
DEAD_REFERENCE = (
    "The reference has been silent for 5 s. If the loudspeakers are playing, their sound does "
    "not pass through aecfx, and its echo stays: check the devices here and in the application."
)
CLIPPING = "The microphone is clipping, which leaves echo. Lower its gain, or the loudspeakers."
MISSING = "No sound flows through the {}. Plug the device in, or choose another in the system."

log = logging.getLogger("aecfx")


def report(
    loop: AudioLoop, notices: SimpleQueue[str], stopped: Event, tidy: Callable[[], None]
) -> None:
    """Log what happens to the devices, and warn once of each trouble."""
    said: set[str] = set()
    last_round = False
    while not last_round:
        last_round = stopped.wait(REPORT_EVERY_S)
        tidy()
        while not notices.empty():
            log.info(notices.get())
        for warning in warnings(loop):
            if warning not in said:
                said.add(warning)
                log.warning(warning)


def warnings(loop: AudioLoop) -> list[str]:
    return [
        *(f"{fault}." for fault in loop.faults()),
        *[DEAD_REFERENCE] * loop.meters.reference_dead,
        *[CLIPPING] * loop.meters.mic_clipping,
    ]


def watch_preset(path: Path, loaded_ns: int, reload: Callable[[], None], stopped: Event) -> None:
    """Reload once a change has held still for a tick: editors save in several steps."""
    seen = _stamp(path)
    loaded = None if seen and seen[0] > loaded_ns else seen  # it may have changed during the start
    while not stopped.wait(TICK_S):
        earlier, seen = seen, _stamp(path)
        if seen == earlier != loaded:
            loaded = seen
            try:
                reload()
            except AecfxError as error:
                log.warning(f"{error} The old chain goes on.")
            else:
                log.info(f"Reloaded {path}.")


def _stamp(path: Path) -> tuple[int, int, int] | None:
    try:
        facts = path.stat()
    except OSError:
        return None
    return facts.st_mtime_ns, facts.st_size, facts.st_ino
