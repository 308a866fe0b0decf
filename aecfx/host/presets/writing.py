"""Writing a preset."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic_core import PydanticSerializationError

from aecfx._util.atomic import atomic_path
from aecfx._util.wording import described, printable, quoted
from aecfx.core.plugin import Plugin, walk
from aecfx.engine.containers.base import Container, entries
from aecfx.errors import PresetError
from aecfx.host.presets.reading import VERSION, Preset
from aecfx.host.presets.source import Source
from aecfx.host.registry import installed

LINE_CHARACTERS = 100
NOT_ASCII = re.compile("[^\n -~]")


def text_of(preset: Preset) -> str:
    """Every parameter is written, so that a later change of defaults changes nothing."""
    try:
        sides = {"playback": entries(preset.playback), "capture": entries(preset.capture)}
    except PydanticSerializationError as error:
        raise PresetError(
            f"This chain cannot be written as JSON ({described(error)}). "
            "Give its plugins parameters that are numbers, text, truth values or tuples of them."
        ) from None
    every = [*walk(preset.playback + preset.capture)]
    packages = {one.name: name for one in every if (name := installed().package_of(one.name))}
    _add_packages([*sides.values()], iter(every), packages)
    # Older releases open what needs no more than version 1.
    version = VERSION if packages or any(any(one._aecfx_mark) for one in every) else 1
    text = _laid_out({"version": version, "description": preset.description, **sides}, "") + "\n"
    # Letters stay readable. What a terminal would act on, or UTF-8 cannot hold, is escaped.
    return NOT_ASCII.sub(lambda c: c[0] if c[0].isprintable() else json.dumps(c[0])[1:-1], text)


def write(preset: Preset, path: str | os.PathLike[str]) -> None:
    if not isinstance(path, str | os.PathLike):
        raise PresetError(f"{quoted(path)} is not a path. Give the name of a .json file.")
    _check_names(preset)
    data = text_of(preset).encode()
    Source(data, "This chain's preset")  # refuses what would be too large to open again
    try:
        with atomic_path(path) as temporary:
            temporary.write_bytes(data)
    except (OSError, ValueError) as error:
        raise PresetError(
            f"The preset {printable(path)} cannot be written: {getattr(error, 'strerror', error)}. "
            "Choose a file in a folder that exists and can be written."
        ) from None


def _add_packages(value: Any, plugins: Iterator[Plugin], packages: Mapping[str, str]) -> None:
    """To the entries in nested lists, which are those of `plugins` in order."""
    if isinstance(value, list):
        for item in value:
            _add_packages(item, plugins, packages)
    elif isinstance(value, dict):
        plugin, parameters = next(plugins), value.pop("params")
        value |= {"package": packages[plugin.name]} if plugin.name in packages else {}
        value["params"] = parameters
        if isinstance(plugin, Container):
            _add_packages([*parameters.values()], plugins, packages)


def _check_names(preset: Preset) -> None:
    for plugin in walk(preset.playback + preset.capture):
        claim = installed().get(plugin.name)
        if claim is not None and repr(claim.item) != repr(type(plugin)):
            raise PresetError(
                f"{type(plugin).__name__} would be saved as {plugin.name!r}, which opens as "
                f"{claim.item.__name__} from {claim.owner}. Give the class a `name` of its own."
            )


def _laid_out(value: Any, indent: str, used: int = 0) -> str:
    """JSON in which whatever fits on one line stands on one line."""
    flat = json.dumps(value, ensure_ascii=False)
    if not isinstance(value, dict | list) or (indent and used + len(flat) < LINE_CHARACTERS):
        return flat
    inner = indent + "  "
    if isinstance(value, dict):
        items = [(f"{inner}{json.dumps(key)}: ", item) for key, item in value.items()]
    else:
        items = [(inner, item) for item in value]
    lines = ",\n".join(start + _laid_out(item, inner, len(start)) for start, item in items)
    return f"{flat[0]}\n{lines}\n{indent}{flat[-1]}"
