"""The echo removed, judged by levels alone, so that no plugin marks its own work.

The figure is the drop from microphone to output while the far end talks alone. An output that is
louder than the drop so far explains is a near-end talker, or else echo that has come back. A talker
adds to the microphone and leaves as much to remove as before. With leaked echo the microphone is as
loud as ever, and nothing is removed.
"""

from collections import deque
from dataclasses import dataclass, field
from math import inf, log10
from typing import NamedTuple

SEGMENT_HOPS, SEGMENT_S = 25, 0.25  # a syllable with its reverberation
TINY = 1e-12
ACTIVE_SHARE, LOUD_SHARE = 0.01, 0.1  # of the reference's recent peak
PEAK_DECAY = 0.98  # in a segment: 0.35 dB a second
FLOOR_SEGMENTS = 40  # the noise is the output's calmest of so many
FLOOR_SPREAD = 6.0  # noise is louder than its calmest segment
STEADY = 1.5  # from one segment to the next: in a pause, that is noise and no dying echo
NOISE_SHARE = 0.8  # of the calmest pause, which often still holds the end of an echo
MARGIN = 2.0  # over the output that is expected
CLEARLY_REMOVED = 3e-3  # 25 dB: an output so far under the microphone is no talker
EXPECTATION_KEPT, RECENT_KEPT, LEVEL_KEPT = 0.7, 1 - SEGMENT_S / 2, 0.9  # in a segment
TALK_RINGS_SEGMENTS = 1
# A leak: for so many segments of loud playback, under that share is removed, from a microphone
# that is at most so much louder than its echo has been.
LEAK_SEGMENTS, LEAK_REMOVED, LEAK_LOUDNESS = 3, 0.15, 2.0
LONGEST_TALK_SEGMENTS = 60  # nobody talks over the far end for 15 s without a breath
# Echo remains where less than 10 dB is removed, and the output is well over the noise.
REMAINING_SHARE, AUDIBLE = 0.1, 30.0
SHORTEST_STRETCH_S, LONGEST_PAUSE_S, MOST_STRETCHES = 1.0, 3.0, 1000


class Segment(NamedTuple):
    start_s: float
    mic: float  # energies
    clean: float
    is_loud: bool  # the playback


@dataclass
class Drop:
    """Sums of energy, of which each segment keeps a share."""

    kept: float
    mic: float = TINY
    clean: float = TINY

    def add(self, mic: float, clean: float) -> None:
        self.mic, self.clean = self.kept * self.mic + mic, self.kept * self.clean + clean

    @property
    def db(self) -> float:
        return 10 * log10(self.mic / self.clean)


@dataclass
class Tally:
    recent: Drop = field(default_factory=lambda: Drop(RECENT_KEPT))
    whole: Drop = field(default_factory=lambda: Drop(1.0))
    measured_s: float = 0.0
    now_s: float = 0.0
    stretches_s: list[tuple[float, float]] = field(default_factory=list)

    @property
    def remaining_s(self) -> list[tuple[float, float]]:
        """The stretches in which echo remains."""
        return [
            (start, end) for start, end in self.stretches_s if end - start >= SHORTEST_STRETCH_S
        ]


class ErleMeter:
    def __init__(self) -> None:
        self.tally, self._expected = Tally(), Drop(EXPECTATION_KEPT)
        self._mic = self._clean = self._reference = self._last_reference = self._peak = 0.0
        self._hops = self._ringing = 0
        self._last_mic = TINY
        self._mics: deque[float] = deque(maxlen=FLOOR_SEGMENTS)
        self._noises: deque[float] = deque(maxlen=FLOOR_SEGMENTS)  # of the microphone, in pauses
        self._outputs: deque[float] = deque(maxlen=FLOOR_SEGMENTS)
        self._floor = self._echo = inf  # the noise, and the microphone with a loud echo in it
        self._doubtful: list[Segment] = []  # since the last one that was plainly echo alone

    def add(self, mic: float, clean: float, reference: float) -> None:
        """Take one hop's energies."""
        self._mic += mic
        self._clean += clean
        self._reference += reference
        self._hops += 1
        if self._hops == SEGMENT_HOPS:
            self._judge(self._mic + TINY, self._clean + TINY, self._reference)
            self._mic = self._clean = self._reference = self._hops = 0
            self.tally.now_s += SEGMENT_S

    def _judge(self, mic: float, clean: float, reference: float) -> None:
        self._peak = max(PEAK_DECAY * self._peak, reference, TINY)
        # The echo is of this segment's playback or of the last one's, whatever its delay.
        least, most = sorted((reference, self._last_reference))
        self._last_reference, expected = reference, self._expected
        if mic <= TINY:  # muted
            return
        self._outputs.append(clean)
        self._floor = min(self._outputs)
        segment = Segment(self.tally.now_s, mic, clean, least > LOUD_SHARE * self._peak)
        explained = MARGIN * (FLOOR_SPREAD * self._floor + mic * expected.clean / expected.mic)
        is_active = most > ACTIVE_SHARE * self._peak
        is_steady, self._last_mic = 1 / STEADY < mic / self._last_mic < STEADY, mic
        if is_steady and not is_active and clean < FLOOR_SPREAD * self._floor:
            self._noises.append(mic)
        self._mics.append(mic)
        if clean > max(explained, CLEARLY_REMOVED * mic):
            self._ringing = TALK_RINGS_SEGMENTS
            if is_active:
                self._doubt(segment)
        elif self._ringing:
            self._ringing -= 1
        elif is_active:
            self._doubtful.clear()
            self._count(segment)

    def _doubt(self, segment: Segment) -> None:
        self._doubtful.append(segment)
        loud = [one for one in self._doubtful if one.is_loud][-LEAK_SEGMENTS:]
        mic, clean = sum(one.mic for one in loud), sum(one.clean for one in loud)
        if len(self._doubtful) >= LONGEST_TALK_SEGMENTS:
            leaked = self._doubtful
        elif len(loud) == LEAK_SEGMENTS and (1 - LEAK_REMOVED) * mic < clean:
            is_usual = mic < LEAK_LOUDNESS * LEAK_SEGMENTS * self._echo
            leaked = [one for one in self._doubtful if is_usual and one >= loud[0]]
        else:
            return
        for one in leaked:
            self._count(one)
        if leaked:
            self._doubtful, self._ringing = [], 0

    def _count(self, segment: Segment) -> None:
        tally, (start_s, mic, clean, is_loud) = self.tally, segment
        self._expected.add(mic, clean)
        noise = NOISE_SHARE * min(*self._noises, *self._mics) if self._noises else 0
        for drop in (tally.recent, tally.whole):  # noise that a chain removes is no echo
            drop.add(mic, max(clean, noise))
        tally.measured_s += SEGMENT_S
        if is_loud:
            self._echo = mic if self._echo == inf else mic + LEVEL_KEPT * (self._echo - mic)
        if clean > max(REMAINING_SHARE * mic, AUDIBLE * self._floor):
            stretches_s = tally.stretches_s
            if stretches_s and (
                start_s - stretches_s[-1][1] <= LONGEST_PAUSE_S
                or len(stretches_s) == MOST_STRETCHES
            ):
                stretches_s[-1] = stretches_s[-1][0], start_s + SEGMENT_S
            else:
                stretches_s[:] = [*tally.remaining_s, (start_s, start_s + SEGMENT_S)]
