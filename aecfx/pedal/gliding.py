"""A running effect's parameters move in small steps, because one large step would click."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from aecfx.core.processor import Audio

GLIDE_HOPS, MOST_STEPS_A_HOP = 4, 80


class Knob(NamedTuple):
    owner: Any
    attribute: str
    value: Any
    glides: bool  # or else it is a switch


class Glides:
    def __init__(self) -> None:
        self._moving: dict[tuple[int, str], tuple[Knob, float]] = {}  # each with its start
        self._hops = 0

    def start(self, knobs: Iterable[Knob]) -> None:
        """Those that are still on their way go on from where they are."""
        every = [*(knob for knob, _ in self._moving.values()), *knobs]
        for owner, attribute, value, _ in (knob for knob in every if not knob.glides):
            setattr(owner, attribute, value)
        self._hops, self._moving = (
            0,
            {
                (id(knob.owner), knob.attribute): (knob, getattr(knob.owner, knob.attribute))
                for knob in every
                if knob.glides
            },
        )

    def pieces(self, hop: Audio, widest: int) -> Iterator[Audio]:
        """With the knobs moved before each. No effect has more than `widest` channels."""
        if not self._moving:
            yield hop
            return
        # With no more frames than channels, pedalboard would mistake the layout.
        steps = min(hop.shape[1] // (widest + 1), MOST_STEPS_A_HOP)
        pieces = np.array_split(hop, steps, axis=1)
        for number, piece in enumerate(pieces, 1):
            left = 1 - (self._hops + number / len(pieces)) / GLIDE_HOPS
            for (owner, attribute, value, _), start in self._moving.values():
                setattr(owner, attribute, value + left * (start - value))
            yield piece
        self._hops += 1
        if self._hops == GLIDE_HOPS:
            self._moving = {}
