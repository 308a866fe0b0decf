"""The adapter for pedalboard. Only this package imports it, and only when an effect is named."""

from typing import Any, NamedTuple

import pedalboard

from aecfx.core.plugin import Plugin
from aecfx.errors import ParameterError
from aecfx.pedal.builtin import BUILT_IN, UNSTREAMABLE
from aecfx.pedal.convolution import Convolution
from aecfx.pedal.external import AudioUnitPlugin, VST3Plugin

KINDS: list[type[Plugin]] = [*BUILT_IN.values(), Convolution, VST3Plugin, AudioUnitPlugin]
KINDS.sort(key=lambda kind: kind.name.casefold())
LISTED = [kind for kind in KINDS if kind.name not in UNSTREAMABLE]


class InSeries(NamedTuple):
    effects: list[Any]


class InParallel(NamedTuple):
    branches: list[Any]


def described(effect: Any) -> Plugin | InSeries | InParallel:
    """A plugin with the settings that a pedalboard object has now, or what a container holds."""
    if isinstance(effect, pedalboard.Mix | pedalboard.Chain):
        held = [member for member in effect if member is not None]
        return InParallel(held) if isinstance(effect, pedalboard.Mix) else InSeries(held)
    if isinstance(effect, pedalboard.Convolution):
        return Convolution.describing(effect)
    if isinstance(effect, pedalboard.ExternalPlugin):
        raise ParameterError(
            "pedalboard does not tell which file a loaded plugin came from, and each stream needs "
            "a copy of its own. Name the file instead: aecfx.create("
            f'"pedalboard.{type(effect).__name__}", path=..., state=loaded.raw_state).'
        )
    kinds = [BUILT_IN[base] for base in type(effect).__mro__ if base in BUILT_IN]
    if not kinds:
        raise ParameterError(
            f"{type(effect).__name__} is not one of pedalboard's public effects. "
            "Choose one from `aecfx plugins`."
        )
    return kinds[0].describing(effect)
