"""Options that several commands share."""

from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from pathlib import Path
from typing import Any

import click

from aecfx.files.chain_source import ChainSource as ChainSource
from aecfx.files.choice import Choice as Choice

Command = Callable[..., Any]

force_option = click.option("--force", is_flag=True, help="Replace existing output.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
plugin_files_option = click.option(
    "--plugin",
    "plugin_files",
    multiple=True,
    type=click.Path(path_type=Path),
    metavar="FILE.py",
    help="Load the plugins of a Python file. Repeatable.",
)
allow_external_option = click.option(
    "--allow-external", is_flag=True, help="Allow VST3 and Audio Unit plugins, and models."
)
call_option = click.option("--call", type=int, metavar="N", help="Which call, if several run.")
control_option = click.option(
    "--control/--no-control", default=True, help="Serve `aecfx ctl` and the panel.  [default: on]"
)
output_option = click.option(
    "-o",
    "--output",
    required=True,
    metavar="FILE",
    help="Where to write. The extension sets the format; - is WAV on standard output.",
)


def choice_options(command: Command) -> Command:
    """Add the options that give the command `choice`."""

    @wraps(command)
    def with_choice(*args: Any, **others: Any) -> Any:
        choice = Choice(*(others.pop(field.name) for field in fields(Choice)))
        return command(*args, choice=choice, **others)

    channels, track = {"metavar": "LIST"}, {"metavar": "N", "type": int}
    described: dict[str, tuple[dict[str, Any], str]] = {
        "--mic-track": (track, "The microphone's audio track, from 1."),
        "--ref-track": (track, "The reference's audio track, from 1."),
        "--mic-channels": (channels, "The microphone's channels, from 1: left, 1 or 1,2."),
        "--ref-channels": (channels, "The reference's channels, from 1: right, 2,3 or 2-7."),
    }
    result: Command = with_choice
    for name, (settings, text) in reversed(described.items()):
        result = click.option(name, help=text, **settings)(result)
    return result


def pair_options(command: Command) -> Command:
    """Add the options that give the command `choice`, `two_pass` and `mix`."""
    two_pass = click.option(
        "--two-pass/--no-two-pass", default=True, help="Learn the room first.  [default: on]"
    )
    mix = click.option(
        "--mix", is_flag=True, help="Write the clean microphone and the far end together."
    )
    return choice_options(two_pass(mix(command)))


def plugin_options(command: Command) -> Command:
    """Add the options that give the command the last four fields of a `ChainSource`."""
    settings = click.option(
        "--set",
        "settings",
        multiple=True,
        metavar="STAGE.PARAM=VALUE",
        help="Override a parameter, as in kalman.tail_ms=400. STAGE is a label or a plugin name. "
        "Repeatable.",
    )
    bypassed = click.option(
        "--bypass",
        "bypassed",
        multiple=True,
        metavar="STAGE",
        help="Bypass the stage with this label or plugin name. Repeatable.",
    )
    return settings(bypassed(plugin_files_option(allow_external_option(command))))


def chain_options(command: Command) -> Command:
    """Add --preset and what goes with it: the command gets one `chain_source`."""

    @wraps(command)
    def with_chain_source(
        *args: Any,
        preset: str,
        settings: tuple[str, ...],
        plugin_files: tuple[Path, ...],
        allow_external: bool,
        bypassed: tuple[str, ...],
        **others: Any,
    ) -> Any:
        source = ChainSource(preset, settings, plugin_files, allow_external, bypassed)
        return command(*args, chain_source=source, **others)

    preset = click.option(
        "--preset",
        default="default",
        show_default=True,
        metavar="NAME|FILE",
        help="A preset's name or JSON file.",
    )
    return preset(plugin_options(with_chain_source))
