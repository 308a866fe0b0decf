"""Every public name, argument and flag is listed in public_surface.txt, so none changes by chance.

A line there that has been released may gain arguments, but must not lose one, or go.
"""

import inspect
from importlib import import_module
from pathlib import Path

import click

from aecfx import Plugin
from aecfx.cli import cli

MODULES = ["aecfx", "aecfx_plugins"]
MODULES += [f"aecfx.{name}" for name in ("dsp", "files", "lab", "lab.metrics", "live", "testing")]
MODULES += ["aecfx.agents.livekit", "aecfx.agents.pipecat"]


def line(path, thing):
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return path
    shown = [
        p.name + "=" * (p.default is not p.empty)
        for p in parameters
        if p.name != "self" and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]
    return f"{path}({', '.join(shown)})"


def lines_of(path, thing):
    is_code = inspect.isfunction(thing) or inspect.isclass(thing)
    is_plugin = inspect.isclass(thing) and issubclass(thing, Plugin)  # its fields follow
    yield line(path, thing) if is_code and not is_plugin else path
    if inspect.isclass(thing):
        ours = [base for base in thing.__mro__ if base.__module__.startswith("aecfx")]
        names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
        for name in sorted(name for name in names if not name.startswith(("_", "model_"))):
            yield line(f"{path}.{name}", getattr(thing, name, None))


def flags(path, command):
    options = [p for p in command.params if isinstance(p, click.Option)]
    yield " ".join([path, *(flag for p in options for flag in p.opts + p.secondary_opts)])
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from flags(f"{path} {name}", command.get_command(context, name))


def surface():
    for module in map(import_module, MODULES):
        for name in sorted(module.__all__):
            yield from lines_of(f"{module.__name__}.{name}", getattr(module, name))
    yield from flags("aecfx", cli)


def test_the_public_surface_is_the_listed_one():
    listed = Path(__file__).with_name("public_surface.txt").read_text().splitlines()
    assert list(surface()) == listed


if __name__ == "__main__":
    print(*surface(), sep="\n")
