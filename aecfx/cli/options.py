"""The options that several commands share, and the chain that they describe."""

import json
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aecfx.jobs.inputs import Choice as Choice
from aecfx.jobs.inputs import plugin_inputs

if TYPE_CHECKING:
    from aecfx.chain import Chain, EditedPreset

Command = Callable[..., Any]

MAX_JOBS = 1024


class NumberRange(click.FloatRange):
    """click's own range lets NaN through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if math.isnan(number := super().convert(value, param, ctx)):
            self.fail("nan is not a number.", param, ctx)
        return number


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
jobs_option = click.option(
    "-j",
    "--jobs",
    type=click.IntRange(1, MAX_JOBS),
    metavar="N",
    help="Worker processes.  [default: one for each core]",
)
talk_option = click.option(
    "--talk", metavar="FILE", help="Also write who talks when, as .rttm or Audacity's .txt."
)
output_option = click.option(
    "-o",
    "--output",
    required=True,
    metavar="FILE",
    help="Where to write. The extension sets the format; - is WAV on standard output.",
)


@dataclass(frozen=True)
class ChainSource:
    """The chain that a command's options describe: a preset, and the changes made to it."""

    preset: str = "default"
    settings: tuple[str, ...] = ()
    plugin_files: tuple[Path, ...] = ()
    allow_external: bool = False
    bypassed: tuple[str, ...] = ()

    @property
    def path(self) -> Path | None:
        """The preset's file, if the user named one. An installed preset's name is no file."""
        from aecfx.host import registry

        is_name = self.preset.casefold() in registry.installed().presets
        return None if is_name or not Path(self.preset).is_file() else Path(self.preset)

    def files(self, chain: "Chain") -> list[Path]:
        """Return the user's files that make the loaded chain, which no output may replace."""
        return [*self.plugin_files, *([self.path] if self.path else []), *plugin_inputs(chain)]

    def as_flags(self) -> list[str]:
        """Return the options that give the same chain, from any folder."""
        return [
            f"--preset={self.path.absolute() if self.path else self.preset}",
            *(f"--set={_from_anywhere(setting)}" for setting in self.settings),
            *(f"--bypass={stage}" for stage in self.bypassed),
            *(f"--plugin={path.absolute()}" for path in self.plugin_files),
            *["--allow-external"] * self.allow_external,
        ]

    def load(self) -> "Chain":
        """Read the preset afresh and apply the settings."""
        return self.load_edited().chain

    def load_edited(self) -> "EditedPreset":
        """As `load`, together with the preset's name and its own chain."""
        from aecfx.chain import EditedPreset, load
        from aecfx.engine.chain import override
        from aecfx.host import registry

        for plugin_file in self.plugin_files:
            registry.load_file(plugin_file)
        original = load(self.preset, allow_external=self.allow_external)
        name = str(self.path.absolute()) if self.path else self.preset.casefold()
        return EditedPreset(name, original, override(original, self.settings, self.bypassed))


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


def event_options(command: Command) -> Command:
    """Add the options that give the command `events`, `interrupt_ms` and `interrupt_dbfs`."""
    events = click.option(
        "--events", metavar="FILE|-", help="Write talk events as JSON lines; - is stderr."
    )
    ms = click.option("--interrupt-ms", default=0.0, help="Shorter speech is not `interrupting`.")
    dbfs = click.option("--interrupt-dbfs", type=float, metavar="DB", help="Nor is fainter speech.")
    return events(ms(dbfs(command)))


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


def names_a_chain() -> bool:
    """Whether the running command was given --preset, --set or --bypass."""
    source_of = click.get_current_context().get_parameter_source
    names = ("preset", "settings", "bypassed")
    return any(source_of(name) != click.core.ParameterSource.DEFAULT for name in names)


def _from_anywhere(setting: str) -> str:
    from aecfx.engine.chain import parsed_setting

    target, value = parsed_setting(setting)
    if (absolute := _absolute(value)) == value:
        return setting
    return f"{target}={absolute if isinstance(absolute, str) else json.dumps(absolute)}"


def _absolute(value: Any) -> Any:
    """Make the paths in a value absolute. A plain word stays, even if a folder has that name."""
    if isinstance(value, list):
        return [*map(_absolute, value)]
    if isinstance(value, dict):
        return {key: _absolute(item) for key, item in value.items()}
    is_path = isinstance(value, str) and not value.isidentifier() and os.path.lexists(value)
    return str(Path(value).absolute()) if is_path else value
