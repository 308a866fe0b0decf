"""The talkers, music and rooms to measure with: the user's, or those that come with the lab."""

from pathlib import Path

import numpy as np

from aecfx import Audio, lab
from aecfx.errors import AudioError
from aecfx.files import read_audio

RATE_HZ = 16_000
SYNTHETIC_ROOMS = 3
INTRO_S = 5


class Material:
    def __init__(self, folder: Path | None) -> None:
        self._speech = _files(folder / "speech") if folder else []
        self._rooms = _files(folder / "rooms") if folder else []
        self._music = sorted((folder / "music").glob("*.*")) if folder else []
        self.rooms = len(self._rooms) or SYNTHETIC_ROOMS

    def talker(self, index: int, seconds: float, rate_hz: int = RATE_HZ) -> Audio:
        if not self._speech:
            return lab.speech(index % lab.signals.VOICES, seconds, rate_hz)
        audio, _ = read_audio(self._speech[index % len(self._speech)], rate_hz)
        return lab.talker(audio, seconds, rate_hz)

    def music(self, seconds: float, rate_hz: int = RATE_HZ) -> list[Audio]:
        """Stereo pieces, past their first bars. None are bundled."""
        span = np.s_[:2, INTRO_S * rate_hz : round((INTRO_S + seconds) * rate_hz)]
        return [lab.at_level(read_audio(path, rate_hz)[0][span], -26) for path in self._music]

    def room(self, index: int) -> Audio:
        """(2 microphones, 2 positions, taps) at 16 kHz."""
        if not self._rooms:
            return lab.synthetic_room(2, 2, t60_s=0.3, seed=index % self.rooms)
        return lab.measured_room(read_audio(self._rooms[index % self.rooms], RATE_HZ)[0], 2)[:, :2]


def _files(folder: Path) -> list[Path]:
    files = sorted(path for path in folder.glob("*") if path.suffix in (".wav", ".flac"))
    if not files:
        raise AudioError(f"{folder} holds no WAV or FLAC file. Add some, or leave --data out.")
    return files
