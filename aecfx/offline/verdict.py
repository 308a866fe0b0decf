"""The verdict on a cleaned recording, which the summary, the warnings and the reports all read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np

from aecfx._wording import listed_spans
from aecfx.offline.attempt import Attempt
from aecfx.offline.decimation import PIECE_S
from aecfx.offline.delay_map import DelayMap, Kind
from aecfx.offline.judge import SECOND, Judge, Values
from aecfx.offline.readings import Readings
from aecfx.offline.spans import Flags, Spans, flagged, merged, rounded, widened, within, without

LONGEST_PAUSE_S, LEAST_PIECES = 3.0, 3  # within a stretch that is listed, and of one
RECENT_PIECES = 8  # of the far end alone, for each point of the curve
STEADY, NEAR_NOISE = 2.0, 2.0  # between two pauses of noise; an output that noise limits
FLAG_DELAY_S, TALK_PAUSE_S, SHORTEST_TALK_S = 0.1, 0.5, 0.15


class Finding(StrEnum):
    CLEAN = "clean"
    NO_ECHO = "no_echo"
    ECHO_REMAINS = "echo_remains"
    SPEECH_LOST = "speech_lost"


@dataclass(frozen=True)
class Verdict:
    """What was removed, what remains, and what was lost. As text, it says so to the user."""

    delay_map: DelayMap
    delay_ms: float | None = None  # of the last echo
    drift_ppm: float = 0.0
    erle_db: float | None = None  # None if the far end never talks alone
    noise_limited: bool = False  # the output is down to the room's noise
    recent_erle_db: Sequence[float] = ()  # at equal steps through the recording
    echo_remains_s: Spans = field(default_factory=list)
    unjudged_s: Spans = field(default_factory=list)  # sound before or after the whole reference
    speech_lost_s: Spans = field(default_factory=list)
    talk_s: Spans = field(default_factory=list)  # of the near end

    @property
    def finding(self) -> Finding:
        if self.speech_lost_s:
            return Finding.SPEECH_LOST
        if self.echo_remains_s or self.unjudged_s:
            return Finding.ECHO_REMAINS
        return Finding.NO_ECHO if self.delay_ms is None else Finding.CLEAN

    @property
    def is_fault(self) -> bool:
        return self.finding in (Finding.SPEECH_LOST, Finding.ECHO_REMAINS)

    @property
    def headline(self) -> str:
        """One sentence, with the times to listen to."""
        if self.speech_lost_s:
            return f"Near-end speech was probably lost from {listed_spans(self.speech_lost_s)}."
        if self.echo_remains_s:
            return (
                f"Echo remains from {listed_spans(merged(self.echo_remains_s + self.unjudged_s))}."
            )
        if self.unjudged_s:
            times = listed_spans(self.unjudged_s)
            return f"Echo may remain from {times}, where there is no reference."
        if self.delay_ms is None:
            return "No echo of the reference was found in the microphone."
        return "The echo is gone, and the near end's speech was kept."

    @property
    def advice(self) -> str:
        """What to try, if anything."""
        if self.speech_lost_s:
            return "Listen there, and keep the original. The preset `linear` only subtracts."
        if self.echo_remains_s and self.delay_ms is None:
            return "Correct the reference's sample rate, and run it again."
        if without(self.echo_remains_s, widened(self.delay_map.spans_s(Kind.LOST_REFERENCE), 1, 1)):
            return (
                "Listen there. If the echo is faint, raise the suppressor's strength. Otherwise "
                "`--report` names its likely causes."
            )
        if self.echo_remains_s:
            return "The reference lacks what was played there. Find a whole recording of it."
        if self.unjudged_s:
            return "That sound was kept. Listen there: it is echo if the reference was cut short."
        if self.delay_ms is None and not self.delay_map.returns_talk:  # which has its own warning
            return (
                "With a headset that is right. Otherwise the two are unrelated or swapped: check "
                "that they are of one call, and name the microphone first."
            )
        return ""

    @property
    def removed(self) -> str:
        """The echo removed, in words."""
        if self.erle_db is None:
            return "none" if self.delay_ms is None else "not known: the far end never talks alone"
        return f"{self.erle_db:z.1f} dB" + ", down to the room's noise" * self.noise_limited

    def __str__(self) -> str:
        return f"{self.headline} {self.advice}".rstrip()

    def figures(self) -> dict[str, Any]:
        """As `--json` and summary.csv give them."""
        return {
            "verdict": self.finding.value,
            "message": str(self),
            "delay_ms": None if self.delay_ms is None else round(self.delay_ms, 2),
            "drift_ppm": round(float(self.drift_ppm), 1),
            "erle_db": None if self.erle_db is None else round(self.erle_db, 1),
            "noise_limited": self.noise_limited,
            "echo_remains_s": rounded(self.echo_remains_s),
            "unjudged_s": rounded(self.unjudged_s),
            "speech_lost_s": rounded(self.speech_lost_s),
            "talk_s": rounded(self.talk_s),
            "jumps_s": [(round(at_s, 2), round(by_s, 3)) for at_s, by_s in self.delay_map.jumps],
            "talker_in_reference": self.delay_map.returns_talk,
        }


def verdict_of(result: Attempt, delay_map: DelayMap) -> Verdict:
    """Judge all that a result holds. `delay_map` is the one that most of it has followed."""
    verdict, readings, judge = Verdict(delay_map), result.readings, Judge(result.readings)
    if echoes := delay_map.of_kind(Kind.ECHO):
        last = echoes[-1]
        verdict = Verdict(delay_map, float(1000 * last.lag_at_s(last.end_s)), last.drift_ppm)
    elif result.aligned and not delay_map.returns_talk:  # only the aligner finds a beep's echo
        verdict = Verdict(delay_map, result.aligned.delay_ms, result.aligned.drift_ppm)
    has_echo, end_s = verdict.delay_ms is not None or readings["is_cut"].all(), delay_map.duration_s
    # Without an echo, whatever is left in the output is the near end's.
    remains = judge.remains & has_echo
    is_talk = judge.is_talk if has_echo else judge.is_audible
    if readings["probability"].any():
        leaks_s = flagged(judge.is_alone & has_echo, PIECE_S)
        talk_s = without(widened(result.flagged_s, FLAG_DELAY_S, 0, end_s), leaks_s)
    else:
        talk_s = widened(flagged(is_talk, PIECE_S), 0, 0, end_s)
    ends = delay_map.stretches[0], delay_map.stretches[-1]
    outside_s = [one[:2] for one in ends if one.kind is Kind.NO_REFERENCE and delay_map.has_echo]
    is_outside = within(outside_s, PIECE_S * (np.add.outer([0, 1], np.arange(len(readings))))).all(
        axis=0
    )
    verdict = replace(
        verdict,
        echo_remains_s=widened(_listed(remains, 1), SECOND / 2 * PIECE_S, PIECE_S, end_s),
        unjudged_s=widened(_listed(judge.is_audible & is_outside, SECOND), 0, 0, end_s),
        speech_lost_s=widened(_listed(judge.is_lost, LEAST_PIECES), 0, 0, end_s),
        talk_s=[(a, b) for a, b in merged(talk_s, TALK_PAUSE_S) if b - a > SHORTEST_TALK_S],
    )
    return _with_echo_removed(verdict, readings, judge) if has_echo else verdict


def _listed(flags: Flags, least_pieces: int) -> Spans:
    """The stretches that hold at least so many of these pieces."""
    spans_s = merged(flagged(flags, PIECE_S), LONGEST_PAUSE_S)
    return [
        x for x in spans_s if flags[slice(*(round(s / PIECE_S) for s in x))].sum() >= least_pieces
    ]


def _with_echo_removed(verdict: Verdict, readings: Readings, judge: Judge) -> Verdict:
    """The drop from the microphone to the output. Noise that a chain removes is no echo."""
    if not len(places := np.flatnonzero(judge.is_measured & (readings["mic"] > 0))):
        return verdict
    is_pause = ~judge.is_playing & ~judge.is_talk & ~judge.is_alone & (readings["mic"] > 0)
    mic, noise = readings["mic"][places], _steady_noise(readings["mic"][is_pause])
    left = np.maximum(readings["clean"][places], np.minimum(noise, mic)) + 1e-30
    recent = [np.convolve(x, np.ones(RECENT_PIECES))[: len(places)] for x in (mic, left)]
    latest = np.searchsorted(places, np.arange(len(readings)), "right") - 1
    recent_db = np.where(latest < 0, np.nan, 10 * np.log10(recent[0] / recent[1])[latest])
    pauses = readings["clean"][is_pause & ~judge.is_audible]
    usual_noise = max(noise, judge.floor, pauses.mean() if len(pauses) else 0)
    return replace(
        verdict,
        erle_db=float(10 * np.log10(mic.sum() / left.sum())),
        noise_limited=bool(left.mean() < NEAR_NOISE * usual_noise),
        recent_erle_db=recent_db.tolist(),
    )


def _steady_noise(pauses: Values) -> float:
    """The level to which the far end's pauses fall again and again, or else 0."""
    pauses = np.sort(pauses)[len(pauses) // 20 :]
    return float(pauses[0]) if len(pauses) > 2 and pauses[1] < STEADY * pauses[0] else 0.0


def of_returned_talk(delay_map: DelayMap, mic: str, reference: str) -> Iterator[str]:
    if delay_map.returns_talk and delay_map.has_echo:
        yield (
            f"The {reference} holds the talker of the {mic} too. That voice was kept, and only "
            "the loudspeakers' echo removed. If these are tracks that hear each other, "
            "`aecfx debleed` cleans them all."
        )
    elif delay_map.returns_talk:
        yield (
            f"The {reference} repeats the talker of the {mic}, and leaves no echo in it, so the "
            "microphone was kept as it is. With a headset that is right. Otherwise the two may be "
            "swapped: name the microphone first."
        )
