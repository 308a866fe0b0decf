"""Keeps a request from making the server open a file."""

import os
from collections.abc import Iterator
from pathlib import Path

from pydantic import BaseModel

from aecfx.chain import Chain
from aecfx.core.plugin import Plugin, walk
from aecfx.errors import ParameterError

REFUSAL = (
    "{} would make aecfx open a file, which a request may not do. Start aecfx itself with "
    "--allow-external to allow that."
)


def check_target(chain: Chain, target: str) -> None:
    """Before the plugin is made, since its validation may already read the file."""
    parameter = target.strip().rpartition(".")[2]
    if any(
        parameter in _file_parameters(plugin) for plugin in walk(chain.playback + chain.capture)
    ):
        raise ParameterError(REFUSAL.format(parameter))


def check_files(running: Chain, wanted: Chain) -> None:
    """The files that are in use may stay."""
    for name, parameter, _ in _files(wanted) - _files(running):
        raise ParameterError(REFUSAL.format(f"{name}.{parameter}"))


def _file_parameters(plugin: Plugin) -> tuple[str, ...]:
    return (*plugin.external_files, *getattr(plugin, "file_parameters", ()))


def _files(chain: Chain) -> set[tuple[str, str, str]]:
    """A plugin need not declare a file that is only data, so text that looks like a path counts."""
    return {
        (plugin.name, parameter, str(name))
        for plugin in walk(chain.playback + chain.capture)
        for parameter, value in plugin
        for name in _texts(value)
        if parameter in _file_parameters(plugin)
        or isinstance(name, Path)
        or (value != type(plugin).model_fields[parameter].default and os.path.lexists(name))
    }


def _texts(value: object) -> Iterator[str | Path]:
    if isinstance(value, str | Path):
        yield value
    elif isinstance(value, BaseModel | dict) and not isinstance(value, Plugin):
        yield from _texts([*dict(value).values()])
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _texts(item)
