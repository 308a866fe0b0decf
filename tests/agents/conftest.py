"""A loudspeaker, a room and a microphone on one clock, which the tests advance."""

import re
from pathlib import Path

import numpy as np
import pytest
import soxr
from scipy.signal import lfilter

from aecfx import lab

MIC_HZ, VOICE_HZ, STEP_S = 16_000, 24_000, 0.02


class Desk:
    """`buffer` is what the device has been handed and has yet to play."""

    mic_hz, voice_hz, step_s = MIC_HZ, VOICE_HZ, STEP_S

    def __init__(self):
        self.buffer, self.is_paused, self.played_s = bytearray(), False, 0.0
        self.mic, self.clean = bytearray(), bytearray()
        self._path = 0.5 * np.pad(lab.synthetic_room(1, t60_s=0.1)[0, 0], (640, 0))
        self._ringing, self._user = np.zeros(len(self._path) - 1), np.zeros(0)
        self._converter, self._air = soxr.ResampleStream(VOICE_HZ, MIC_HZ, 1), np.zeros(1600)
        self._random = np.random.default_rng(0)

    @staticmethod
    def sentence(seconds, voice=0):
        return (32768 * lab.speech(voice, seconds, VOICE_HZ)).astype("<i2").tobytes()

    @property
    def now_s(self):
        return len(self.mic) / 2 / MIC_HZ

    def talk(self, seconds):
        self._user = lab.speech(2, seconds)

    def step(self):
        """The microphone's next bytes."""
        size, frames = 2 * round(STEP_S * VOICE_HZ), round(STEP_S * MIC_HZ)
        due = b"" if self.is_paused else bytes(self.buffer[:size])
        del self.buffer[: len(due)]
        self.played_s += len(due) / 2 / VOICE_HZ
        played = np.frombuffer(due.ljust(size, b"\0"), "<i2") / np.float32(32768)
        air = np.concatenate([self._air, self._converter.resample_chunk(played)])
        heard, self._ringing = lfilter(self._path, 1, air[:frames], zi=self._ringing)
        heard[: len(self._user)] += self._user[:frames]
        self._air, self._user = air[frames:], self._user[frames:]
        self.mic += (
            raw := (32768 * heard + 3 * self._random.standard_normal(frames))
            .astype("<i2")
            .tobytes()
        )
        return raw

    def drop_db(self, start_s, end_s):
        span = slice(round(start_s * MIC_HZ), round(end_s * MIC_HZ))
        mic, clean = (
            np.frombuffer(bytes(raw), "<i2")[span] / 32768 for raw in (self.mic, self.clean)
        )
        assert len(clean) == len(mic) > 0
        assert mic.std() > 0.01
        return lab.metrics.erle_db(mic, clean)


def run_example(heading, **variables):
    """Run the manual's example under that heading, and return its variables."""
    page = (Path(__file__).parents[2] / "docs/voice-agents.md").read_text(encoding="utf-8")
    exec(re.search(rf"(?s)## {heading}\n.*?```python\n(.*?)```", page)[1], variables)
    return variables


@pytest.fixture
def desk(monkeypatch):
    desk = Desk()
    desk.run_example = run_example
    monkeypatch.setattr("aecfx.agents.duplex.monotonic", lambda: desk.now_s)
    return desk
