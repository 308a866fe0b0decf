"""From whatever a caller lists, pedalboard's objects included, to plugins in series."""

import sys
from collections.abc import Callable, Iterable, Mapping, Set
from typing import Any

from aecfx._util.wording import quoted
from aecfx.core import limits
from aecfx.core.plugin import Plugin
from aecfx.core.stage import Stage, marked
from aecfx.core.validation import check_kind
from aecfx.errors import ParameterError

Summed = Callable[[list[tuple[Plugin, ...]]], Plugin]  # makes one plugin of parallel branches


def flattened(members: Any, summed: Summed, depth: int = 0) -> tuple[Plugin, ...]:
    """`members` is one plugin or a list. A `Pedalboard` gives its effects in order."""
    limits.check_nesting(depth - 1)
    plugins: list[Plugin] = []
    for member in members if _is_list(members) else [members]:
        if isinstance(member, Stage):
            plugins.append(_staged(member, summed, depth + 1))
        elif _is_pedalboard(member):
            plugins += _adapted(member, summed, depth + 1)
        else:
            plugins.append(_checked(member))
        limits.check_plugin_count(len(plugins))
    return tuple(plugins)


def _staged(stage: Stage, summed: Summed, depth: int) -> Plugin:
    """Several plugins under one label become one container."""
    held = flattened(stage.plugin, summed, depth)
    return marked(held[0] if len(held) == 1 else summed([held]), stage.label, stage.bypass)


def _is_list(members: Any) -> bool:
    single = isinstance(members, Plugin | str | bytes | Mapping | Set) or _is_pedalboard(members)
    return isinstance(members, Iterable) and not single


def _is_pedalboard(member: Any) -> bool:
    pedalboard = sys.modules.get("pedalboard")  # nobody holds one of its effects before its import
    return pedalboard is not None and isinstance(member, pedalboard.Plugin)


def _adapted(effect: Any, summed: Summed, depth: int) -> tuple[Plugin, ...]:
    from aecfx.pedal import InParallel, InSeries, described

    match described(effect):
        case InParallel(branches):
            return (summed([flattened([branch], summed, depth) for branch in branches]),)
        case InSeries(effects):
            limits.check_nesting(depth)
            return flattened(effects, summed, depth)
        case plugin:
            return (plugin,)


def _checked(member: Any) -> Plugin:
    if isinstance(member, Plugin):
        check_kind(type(member))
        return member
    if isinstance(member, type):
        name = member.__name__
        raise ParameterError(f"{name} is a class. A chain takes instances: write {name}().")
    if isinstance(member, str):
        raise ParameterError(
            f"{quoted(member)} is text, not a plugin. Make one with aecfx.create({quoted(member)})."
        )
    raise ParameterError(
        f"{quoted(member)} is not a plugin. Give a flat list of aecfx plugins and pedalboard "
        "effects, with aecfx.Mix for parallel branches."
    )
