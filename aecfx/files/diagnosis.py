"""Warnings that name the likely mistake in a pair of files."""

from collections.abc import Iterator

from aecfx._util.wording import clock
from aecfx.engine.offline.jumps import LONGEST_JUMP_S
from aecfx.engine.stats import Stats
from aecfx.files.relation import Relation
from aecfx.files.track import Metered, Track

SILENT_PEAK = 1e-4  # -80 dBFS: digital silence, or its dither
LONGEST_ECHO_DELAY_S = 1.0
ENDING_SLACK_S, TIMES_NAMED = 10.0, 8
ROOM_LIKE_TAIL_DB = 2.0  # more shows that the microphone is the reverberant one, though it leads
LEAST_REFERENCE_SHARE = 0.75  # of the microphone's length


def before_cancelling(relation: Relation, heard: Track, played: Track) -> Iterator[str]:
    """What an excerpt shows: said at once, so that a long run can be stopped."""
    mic, reference = heard.name, played.name
    if relation.same:
        yield (
            f"The microphone ({mic}) and the reference ({reference}) are the same audio, so "
            "everything counts as echo. The reference is what the loudspeakers played."
        )
    elif relation.wrong_rates:
        true_hz, taken_hz = relation.wrong_rates
        relabelled_hz = round(played.sources[0].rate_hz * true_hz / taken_hz)
        yield (
            f"A sample rate is probably wrong: {reference} keeps time with {mic} only as if audio "
            f"at {true_hz} Hz had been labelled {taken_hz} Hz. No echo can be removed until it is "
            f"relabelled, as with `sox -r {relabelled_hz} in.wav out.wav`."
        )
    elif not relation.related:
        return
    elif -LONGEST_ECHO_DELAY_S < relation.lag_s < 0 and relation.tail_db < ROOM_LIKE_TAIL_DB:
        yield (
            f"The two may be swapped: the sound is in {mic} {-1000 * relation.lag_s:.0f} ms "
            f"before it is in {reference}. Exchange them, unless the microphone only started late."
        )


def after_cancelling(
    relation: Relation, mic: Metered, reference: Metered, stats: Stats
) -> Iterator[str]:
    the_mic = f"microphone ({mic.track.name})"
    the_reference = f"reference ({reference.track.name})"
    for source in {id(one): one for one in (*mic.track.sources, *reference.track.sources)}.values():
        yield from source.warnings()
    if mic.meter.peak < SILENT_PEAK:
        yield f"The {the_mic} is silent. Check the file and the channels chosen."
    elif not relation.related and reference.meter.peak < SILENT_PEAK:
        yield (
            f"The {the_reference} is silent while the microphone runs, so there is no "
            "echo to find. It should hold what the loudspeakers played."
        )
    elif not relation.related and not relation.wrong_rates and stats.delay_ms is None:
        yield (
            f"The {the_reference} seems unrelated to the {the_mic}: no "
            "echo of it was found. Check that both are from one call and started within "
            f"{LONGEST_JUMP_S} s of each other. With a headset, this is expected."
        )
    if mic.meter.clipped_share:
        yield (
            f"The {the_mic} is clipped in {mic.meter.clipped_share:.2%} of its samples, "
            "which leaves more echo. Record with less gain or quieter loudspeakers."
        )
    # A microphone that started early has had nothing to hear for so long.
    ends_s = reference.track.duration_s + max(0, stats.delay_ms or 0) / 1000
    if ends_s < max(
        LEAST_REFERENCE_SHARE * mic.track.duration_s, mic.track.duration_s - ENDING_SLACK_S
    ):
        yield (
            f"The {the_reference} ends at {ends_s:.1f} s and the microphone at "
            f"{mic.track.duration_s:.1f} s. If it was cut short, the echo after its end remains."
        )


def of_the_result(
    remains_s: list[tuple[float, float]], jumps_s: list[tuple[float, float]]
) -> Iterator[str]:
    if jumps_s:
        times = _listed([f"{by_s:+.2f} s at {clock(at_s)}" for at_s, by_s in jumps_s])
        yield f"The reference jumps against the microphone, and was followed: {times}."
    if remains_s:
        times = _listed([f"{clock(start_s)} to {clock(end_s)}" for start_s, end_s in remains_s])
        yield f"Echo remains from {times}. --report shows the likely causes."


def _listed(items: list[str]) -> str:
    more = len(items) - TIMES_NAMED
    return ", ".join(items[:TIMES_NAMED]) + (f", and {more} more" if more > 0 else "")
