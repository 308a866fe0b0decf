"""Make the bundled speech with espeak-ng (1.51): python aecfx/lab/voices/generate.py"""

import io
import subprocess
from pathlib import Path

import numpy as np
import soundfile
import soxr

RATE_HZ = 16_000
PEAK = 0.5
PAUSES_S = (0.25, 0.45, 0.2, 0.35)  # after each phrase

# (espeak-ng voice, pitch from 0 to 99, words a minute, phrases)
VOICES = [
    ("en-us", 35, 165, "Good morning, everyone.|The shipment left the harbour just after six,"
     "|so it should reach you by Thursday.|Please check the boxes."),
    ("en+f3", 45, 170, "Thanks, that sounds fine.|We measured the kitchen again,"
     "|and the shelves are five inches too long.|Could you fetch a sharper saw?"),
    ("en-gb-scotland+m3", 55, 160, "Sorry to jump in.|I have a question about the budget."
     "|Who pays for the extra journey?|Nobody has told us yet."),
    ("en-us+f5", 75, 160, "Hold on a moment.|My train leaves at a quarter past three,"
     "|which gives us half an hour.|Shall we start with the garden?"),
]  # fmt: skip


def say(phrase: str, voice: str, pitch: int, words_a_minute: int) -> np.ndarray:
    options = ["-v", voice, "-p", str(pitch), "-s", str(words_a_minute), "-a", "70", "-z"]
    spoken = subprocess.run(
        ["espeak-ng", "--stdout", *options, phrase], capture_output=True, check=True
    )
    audio, rate_hz = soundfile.read(io.BytesIO(spoken.stdout))
    return soxr.resample(np.trim_zeros(audio), rate_hz, RATE_HZ)


def main() -> None:
    for number, (voice, pitch, words_a_minute, text) in enumerate(VOICES):
        phrases = [
            np.pad(say(phrase, voice, pitch, words_a_minute), (0, round(pause_s * RATE_HZ)))
            for phrase, pause_s in zip(text.split("|"), PAUSES_S, strict=True)
        ]
        audio = np.concatenate(phrases)
        path = Path(__file__).with_name(f"{number}.flac")
        soundfile.write(path, audio * PEAK / np.abs(audio).max(), RATE_HZ, compression_level=1)


if __name__ == "__main__":
    main()
