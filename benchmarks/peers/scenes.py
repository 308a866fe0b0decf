"""Scenes of 30 s from a folder of speech, rooms and music.

The far end plays throughout, the scene's event falls at 10 s, and a near-end talker as loud as the
echo joins at 20 s. Noise lies 45 dB under the echo.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from aecfx import Audio, lab
from aecfx.errors import AudioError
from aecfx.files import read_audio

SECONDS, EVENT_S, NEAR_S = 30, 10, 20
FAR_DBFS = -28.0
MUSIC_FROM_S = 5

KINDS = {
    "mono": "one loudspeaker; nothing changes",
    "stereo": "two far-end microphones; another talker takes over from another seat",
    "panned": "talkers panned by level alone; another takes over",
    "moved": "stereo; the near-end microphone moves",
    "late": "stereo; the echo arrives 400 ms late",
    "jump": "stereo; the delay jumps from 40 ms to 160 ms",
    "drift": "stereo; the microphone's clock runs 100 ppm fast",
    "overdriven": "stereo; the loudspeakers saturate",
    "surround": "five loudspeakers with panned talkers; another takes over",
    "music": "stereo music at 48 kHz",
    "headset": "stereo; no echo reaches the microphone",
    "loop": "as panned, but a system's playback side first decorrelates what is played",
}


def scenes(folder: Path, kind: str) -> Iterator[lab.Scene]:
    """One scene of this kind for each room."""
    rate_hz = 48_000 if kind == "music" else 16_000
    rooms = [lab.measured_room(read_audio(path, rate_hz)[0], 2) for path in files(folder / "rooms")]
    for index, room in enumerate(rooms):
        far = _far_end(folder, kind, index, rooms[(index + 1) % len(rooms)], rate_hz)
        dry = _talker(folder, index + 2, SECONDS - NEAR_S, rate_hz)
        conditions: dict[str, dict[str, Any]] = {
            "moved": {"path_change": (EVENT_S, room[1:, : len(far)])},
            "jump": {"delay_jump": (EVENT_S, 160)},
            "drift": {"drift_ppm": 100},
            "overdriven": {"saturation_db": 20 * np.log10(3)},
            "headset": {"headset": True},
        }
        yield lab.Scene(
            lab.at_level(far, FAR_DBFS),
            room[:1, : len(far)],
            rate_hz,
            delay_ms=400 if kind == "late" else 40,
            near=lab.convolve(dry[None], room[:1, -1:]),
            near_start_s=NEAR_S,
            seed=index,
            **conditions.get(kind, {}),
        )


def files(folder: Path) -> list[Path]:
    if found := sorted(path for path in folder.glob("*") if not path.name.startswith(".")):
        return found
    raise AudioError(f"{folder} is missing or empty. docs/performance.md says what goes there.")


def _talker(folder: Path, index: int, seconds: int, rate_hz: int) -> Audio:
    paths = files(folder / "speech")
    return lab.talker(read_audio(paths[index % len(paths)], rate_hz)[0], seconds, rate_hz)


def _far_end(folder: Path, kind: str, index: int, far_room: Audio, rate_hz: int) -> Audio:
    if kind == "music":
        pieces = files(folder / "music")
        music, _ = read_audio(pieces[index % len(pieces)], rate_hz)
        return music[:, MUSIC_FROM_S * rate_hz :][:, : SECONDS * rate_hz]
    turns = [
        _talker(folder, index, EVENT_S, rate_hz),
        _talker(folder, index + 1, SECONDS - EVENT_S, rate_hz),
    ]
    speakers = {"mono": 1, "panned": 2, "loop": 2, "surround": 5}.get(kind)
    return lab.spaced(turns, far_room) if speakers is None else lab.panned(turns, speakers)
