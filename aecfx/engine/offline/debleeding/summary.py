"""What a finished run has to tell: figures for each track and pair, and notices in words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations

from aecfx._util.wording import clock
from aecfx.engine.offline import notices
from aecfx.engine.offline.audit import Spans
from aecfx.engine.offline.debleeding.jobs import Cleaned
from aecfx.engine.offline.debleeding.rounds import Debleeding

PAIR_TITLES = ("track", "hears", "bleed before", "after", "offset", "drift")
LARGEST_JITTER_S = 0.3  # a larger jump is audio that a recorder has lost


@dataclass(frozen=True)
class TrackFigures:
    offset_s: float  # at which it starts, on the first track's clock
    drift_ppm: float  # positive if its clock is faster than the first track's
    speaks: bool
    same_as: int | None
    speech_lost_s: Spans  # in its output


@dataclass(frozen=True)
class PairFigures:
    """One person's voice on another's track. The levels are None if there is none to measure."""

    track: int
    source: int
    before_dbfs: float | None
    after_dbfs: float | None
    offset_s: float  # of the source's track against this one
    drift_ppm: float


@dataclass(frozen=True)
class Figures:
    tracks: list[TrackFigures]
    pairs: list[PairFigures]
    early_s: float
    duration_s: float


def figures_of(run: Debleeding, cleaned: Sequence[Cleaned]) -> Figures:
    tracks = [
        TrackFigures(
            round(own.offset_s, 4),
            round(own.drift_ppm, 1),
            track not in run.silent,
            run.originals.get(track),
            _lost_s(run, cleaned, track),
        )
        for track, own in enumerate(run.clocks)
    ]
    pairs = []
    for track, source in permutations(range(len(cleaned)), 2):
        bleed = dict(zip(run.heard_by(track), cleaned[track].bleeds, strict=True)).get(source)
        before, after = (round(level, 1) for level in bleed) if bleed else (None, None)
        between = run.clocks[source].then(run.clocks[track].inverse())
        timing = round(between.offset_s, 4), round(between.drift_ppm, 1)
        pairs.append(PairFigures(track, source, before, after, *timing))
    return Figures(tracks, pairs, run.early_s, run.duration_s)


def pair_rows(figures: Figures, names: Sequence[str]) -> list[list[str]]:
    """Under `PAIR_TITLES`."""
    return [
        [
            names[pair.track],
            names[pair.source],
            *(
                "none" if x is None else f"{x:.1f} dBFS"
                for x in (pair.before_dbfs, pair.after_dbfs)
            ),
            f"{pair.offset_s:+z.3f} s",
            f"{pair.drift_ppm:+z.0f} ppm",
        ]
        for pair in figures.pairs
    ]


def notices_of(run: Debleeding, cleaned: Sequence[Cleaned], names: Sequence[str]) -> Iterator[str]:
    for track, name in enumerate(names):
        if track in run.originals:
            yield (
                f"{name} is the same recording as {names[run.originals[track]]}. It was cleaned "
                "alike, and is in no mix. Give one track for each person."
            )
        elif track in run.silent:
            yield f"Nobody speaks on {name}: it holds only silence or the others, and is in no mix."
        elif not any(track in pair for pair in run.maps):
            yield (
                f"{name} hears nobody, and nobody hears it, as with headsets. So there is no "
                "bleed, and nothing to put it in step by. Check its place in an editor."
            )
        elif not run.heard_by(track):
            yield f"{name} hears nobody, so there was nothing to remove from it."
        if lost_s := _lost_s(run, cleaned, track):
            yield (
                f"Speech on {name} was probably lost from {notices.spans(lost_s)}. "
                "Check those places, and keep the original."
            )
    for group in run.groups[1:]:
        if len(group) > 1:
            yield (
                f"{notices.listed([names[track] for track in group])} are in step with each other, "
                f"but share no sound with {names[0]}. Check their place in an editor."
            )
    yield from _of_jumps(run, names)
    if run.early_s:
        yield (
            f"Someone speaks before {names[0]} begins, so the outputs all begin "
            f"{run.early_s:.3f} s before it."
        )


def _of_jumps(run: Debleeding, names: Sequence[str]) -> Iterator[str]:
    for (track, other), delay_map in run.maps.items():
        jumps = [jump for jump in delay_map.jumps if abs(jump.by_s) > LARGEST_JITTER_S]
        if jumps and (track < other or (other, track) not in run.maps):
            times = notices.listed([f"{by_s:+.2f} s at {clock(at_s)}" for at_s, by_s in jumps])
            yield (
                f"{names[other]} jumps against {names[track]}: {times}. The bleed was removed, but "
                "a voice is never cut, so mend that place in an editor."
            )


def _lost_s(run: Debleeding, cleaned: Sequence[Cleaned], track: int) -> Spans:
    time_s = run.placed_clocks[track].time_s
    return [(round(time_s(a), 2), round(time_s(b), 2)) for a, b in cleaned[track].speech_lost_s]
