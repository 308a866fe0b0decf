"""Parallel branches."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, WithJsonSchema, model_validator

from aecfx.core.limits import MAX_BRANCHES
from aecfx.core.plugin import Plugin
from aecfx.core.processor import Audio, Commit, Setup
from aecfx.engine.containers.base import NESTED_PLUGIN, Container, Rewrite, entries
from aecfx.engine.containers.flattening import flattened
from aecfx.engine.containers.parallel import Join, Split
from aecfx.engine.switching.fade import FADE_S, Fade

LARGEST_GAIN = 100.0  # 40 dB
Gain = Annotated[float, Field(ge=-LARGEST_GAIN, le=LARGEST_GAIN)]


def as_plugins(members: Any) -> tuple[Plugin, ...]:
    """Plugins in series. pedalboard's own Mix, which adds its branches, becomes a `Mix`."""
    return flattened(members, lambda parts: Mix(parts or [[]], gains=[1.0] * len(parts) or [0.0]))


Branch = Annotated[
    tuple[Plugin, ...],
    PlainValidator(as_plugins),
    PlainSerializer(entries),
    WithJsonSchema({"type": "array", "items": NESTED_PLUGIN}),
]


class Mix(Container):
    """Runs branches side by side, aligns their latencies and adds them up.

    A branch is a list of plugins in series. An empty one is the dry signal.
    """

    name = "mix"
    branches: tuple[Branch, ...] = Field(
        ((),), min_length=1, max_length=MAX_BRANCHES, description="The branches."
    )
    gains: tuple[Gain, ...] | None = Field(
        None, description="A factor for each branch. Without them, the branches are averaged."
    )

    def __init__(self, branches: Any = ((),), *unnamed: Any, **parameters: Any) -> None:
        Plugin.__init__(self, *unnamed, branches=branches, **parameters)

    @model_validator(mode="after")
    def _a_gain_each(self) -> Self:
        if self.gains is not None and len(self.gains) != len(self.branches):
            raise ValueError(f"give one gain for each of the {len(self.branches)} branches")
        return self

    def _branches(self) -> tuple[tuple[Plugin, ...], ...]:
        return self.branches

    def _rewritten(self, rewrite: Rewrite) -> Self:
        return self.replace(branches=[rewrite(branch) for branch in self.branches])

    def _router(self, setup: Setup) -> "_Sum":
        return _Sum(self.gains or [1 / len(self.branches)] * len(self.branches), setup.rate_hz)


class _Sum:
    split_latency = join_latency = 0

    def __init__(self, gains: Sequence[float], rate_hz: int) -> None:
        self.gains, self.rate_hz = gains, rate_hz

    def split(self, channels: int) -> Split:
        return lambda audio: [audio.copy() for _ in self.gains]

    def join(self, channels: int) -> Join:
        return _Gliding(self)

    def around(self, channels: int, branch_latency: int) -> tuple[Split, Join]:
        return self.split(channels), self.join(channels)

    def prepare_change(self, other: Self) -> Commit | None:
        fits = len(other.gains) == len(self.gains)
        return partial(setattr, self, "gains", other.gains) if fits else None

    def joined_paths(self, paths: list[Audio]) -> Audio:
        return _weighted(self.gains, paths)


class _Gliding:
    """Adds the branches up, and fades over when the gains change."""

    def __init__(self, mix: _Sum) -> None:
        self._mix, self._old, self._new = mix, mix.gains, mix.gains
        self._fade = Fade(1, is_up=True)

    def __call__(self, parts: list[Audio]) -> Audio:
        if self._fade.has_reached(is_up=True):
            if self._new == self._mix.gains:
                return _weighted(self._new, parts)
            self._old, self._new = self._new, self._mix.gains
            self._fade = Fade(FADE_S * self._mix.rate_hz)
        weights = self._fade.advance(parts[0].shape[1])
        return (1 - weights) * _weighted(self._old, parts) + weights * _weighted(self._new, parts)


def _weighted(gains: Sequence[float], parts: list[Audio]) -> Audio:
    total = np.zeros_like(parts[0])
    for gain, part in zip(gains, parts, strict=True):
        total += gain * part
    return total
