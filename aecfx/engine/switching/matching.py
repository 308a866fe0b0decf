"""Which stage of a new series carries on which of the old: a sequence alignment."""

from collections.abc import Sequence
from functools import cache

from aecfx.core.plugin import Canceller, CapturePlugin, Mark, Plugin, walk
from aecfx.core.stage import label_of

Pair = tuple[int | None, int | None]  # places in the old and in the new
LEARNER_WEIGHT = 10  # a stage that has learned the room is the last to be moved


def matched(old: Sequence[Plugin | None], new: Sequence[Plugin]) -> list[Pair]:
    """Every place of both, in order."""

    @cache
    def best(i: int, j: int) -> tuple[int, tuple[Pair, ...]]:
        ways: list[tuple[int, Pair]] = []
        if i < len(old) and j < len(new) and (score := _similarity(old[i], new[j])):
            ways.append((score + best(i + 1, j + 1)[0], (i, j)))
        if i < len(old):
            ways.append((best(i + 1, j)[0], (i, None)))
        if j < len(new):
            ways.append((best(i, j + 1)[0], (None, j)))
        if not ways:
            return 0, ()
        score, pair = max(ways, key=lambda way: way[0])
        return score, (pair, *best(i + (pair[0] is not None), j + (pair[1] is not None))[1])

    pairs = [*best(0, 0)[1]]
    best.cache_clear()  # it refers to itself, and would hold the plugins until a collection
    return pairs


def has_same_values(one: Plugin, other: Plugin) -> bool:
    return one is other or one._marked(Mark()) == other._marked(Mark())


def _similarity(old: Plugin | None, new: Plugin) -> int:
    if old is None or type(old) is not type(new):
        return isinstance(old, Canceller) and isinstance(new, Canceller)
    labels = label_of(old), label_of(new)
    if all(labels) and labels[0] != labels[1] and not has_same_values(old, new):
        return 0
    score = 2 + 3 * has_same_values(old, new) + 4 * (all(labels) and labels[0] == labels[1])
    return score * (LEARNER_WEIGHT if any(isinstance(x, CapturePlugin) for x in walk([new])) else 1)
