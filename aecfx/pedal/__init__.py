"""The adapter for pedalboard. Only this package imports it, and only when an effect is named."""

from collections.abc import Iterator
from typing import Any

import pedalboard

from aecfx import limits
from aecfx.containers import Mix
from aecfx.errors import ParameterError
from aecfx.members import as_plugins
from aecfx.pedal.builtin import BUILT_IN
from aecfx.pedal.convolution import Convolution
from aecfx.pedal.external import AudioUnitPlugin, VST3Plugin
from aecfx.plugin import Plugin

KINDS: list[type[Plugin]] = [*BUILT_IN.values(), Convolution, VST3Plugin, AudioUnitPlugin]
KINDS.sort(key=lambda kind: kind.name.casefold())


def adapted(effect: Any, depth: int) -> Iterator[Plugin]:
    """Plugins with the settings that a pedalboard object has now. The object itself is not kept."""
    if isinstance(effect, pedalboard.Mix):
        branches = [as_plugins([branch], depth) for branch in effect if branch is not None]
        yield Mix(branches or [[]], gains=[1.0] * len(branches) or [0.0])
    elif isinstance(effect, pedalboard.Chain):
        limits.check_nesting(depth)
        yield from as_plugins([member for member in effect if member is not None], depth)
    elif isinstance(effect, pedalboard.Convolution):
        yield Convolution.describing(effect)
    elif isinstance(effect, pedalboard.ExternalPlugin):
        raise ParameterError(
            "pedalboard does not tell which file a loaded plugin came from, and each stream needs "
            "a copy of its own. Name the file instead: aecfx.create("
            f'"pedalboard.{type(effect).__name__}", path=..., state=loaded.raw_state).'
        )
    else:
        kinds = [BUILT_IN[base] for base in type(effect).__mro__ if base in BUILT_IN]
        if not kinds:
            raise ParameterError(
                f"{type(effect).__name__} is not one of pedalboard's public effects. "
                "Choose one from `aecfx plugins`."
            )
        yield kinds[0].describing(effect)
