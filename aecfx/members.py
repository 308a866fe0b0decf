"""What may stand in a chain or in a branch, and on which side."""

import sys
from collections.abc import Iterable, Iterator, Mapping, Set
from typing import Any

from aecfx import limits
from aecfx.errors import ParameterError
from aecfx.plugin import INTERFACE_VERSION, CapturePlugin, Decorrelator, Plugin
from aecfx.wording import quoted


def as_plugins(members: Any, depth: int = 0) -> tuple[Plugin, ...]:
    """Plugins in series, from one plugin or a list. A `Pedalboard` gives its effects in order."""
    limits.check_nesting(depth - 1)
    plugins: list[Plugin] = []
    for member in members if _is_list(members) else [members]:
        plugins += _converted(member, depth)
        limits.check_plugin_count(len(plugins))
    return tuple(plugins)


def _is_list(members: Any) -> bool:
    single = isinstance(members, Plugin | str | bytes | Mapping | Set) or _is_pedalboard(members)
    return isinstance(members, Iterable) and not single


def _is_pedalboard(member: Any) -> bool:
    pedalboard = sys.modules.get("pedalboard")  # nobody holds one of its effects before its import
    return pedalboard is not None and isinstance(member, pedalboard.Plugin)


def _converted(member: Any, depth: int) -> Iterator[Plugin]:
    if isinstance(member, Plugin):
        check_kind(type(member))
        yield member
    elif _is_pedalboard(member):
        from aecfx.pedal import adapted

        yield from adapted(member, depth + 1)
    elif isinstance(member, type):
        name = member.__name__
        raise ParameterError(f"{name} is a class. A chain takes instances: write {name}().")
    elif isinstance(member, str):
        raise ParameterError(
            f"{quoted(member)} is text, not a plugin. Make one with aecfx.create({quoted(member)})."
        )
    else:
        raise ParameterError(
            f"{quoted(member)} is not a plugin. Give a flat list of aecfx plugins and pedalboard "
            "effects, with aecfx.Mix for parallel branches."
        )


def check_kind(kind: type[Plugin]) -> None:
    if not isinstance(getattr(kind, "name", None), str):
        raise ParameterError(f'{kind.__name__} has no name. Add `name = "my-plugin"` to the class.')
    if kind.interface not in range(1, INTERFACE_VERSION + 1):
        raise ParameterError(
            f"{quoted(kind.name)} was written for version {quoted(kind.interface)} of the plugin "
            f"interface, and this aecfx has version {INTERFACE_VERSION}. Upgrade aecfx."
        )


def fits(kind: type[Plugin], side: str) -> bool:
    return not issubclass(kind, CapturePlugin if side == "playback" else Decorrelator)


def check_side(kind: type[Plugin], side: str) -> None:
    if fits(kind, side):
        return
    if side == "playback":
        raise ParameterError(
            f"{kind.name} works on the microphones and their reference, so it cannot stand on "
            "the playback side. Move it to `capture`."
        )
    raise ParameterError(
        f"{kind.name} is a decorrelator, which helps only if its output goes through the "
        "room, so it cannot stand on the capture side. Move it to `playback`."
    )
