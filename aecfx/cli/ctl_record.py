"""`aecfx ctl record`: the call sends its audio, and the files are written here."""

import base64
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path
from time import monotonic, sleep

import numpy as np

from aecfx.control.client import Ask
from aecfx.core.processor import Setup
from aecfx.errors import RunError
from aecfx.live.recorder import Recorder, Take, check_folder

POLL_S, PATIENCE_S = 0.05, 3.0
NO_AUDIO = (
    "The call has delivered no audio for 3 s. It sleeps while no program records from the aecfx "
    "microphone: start the call application, and record again."
)


def record_call(ask: Ask, seconds: float, folder: Path, force: bool) -> None:
    check_folder(folder, force)
    first = ask("audio")
    setup = Setup(first["rate_hz"], first["speakers"], first["channels"])
    takes = islice(_takes(ask, setup, first["next"]), round(seconds * setup.rate_hz / setup.hop))
    begun = [next(takes)]  # before any file is replaced
    with closing(Recorder(folder, setup)) as recorder:
        recorder.write(chain(begun, takes))


def _takes(ask: Ask, setup: Setup, since: int) -> Iterator[Take]:
    heard_s, widths = monotonic(), (setup.channels, setup.speakers, setup.channels)
    while monotonic() < heard_s + PATIENCE_S:
        sleep(POLL_S)
        answer = ask("audio", since=since)
        if answer["next"] - since > len(answer["hops"]):
            raise RunError("The recording fell behind the call, and ends here. Use a faster disk.")
        for hop in answer["hops"]:
            raw = (base64.b64decode(hop[name]) for name in Take._fields[:3])
            mic, reference, clean = (
                np.frombuffer(data, "<f4").reshape(-1, width).T
                for data, width in zip(raw, widths, strict=True)
            )
            heard_s = monotonic()
            yield Take(mic, reference, clean, hop["latency"])
        since = answer["next"]
    raise RunError(NO_AUDIO)
