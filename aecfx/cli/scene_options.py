"""The options that describe a scene, shared by `simulate` and `compare`."""

import math
from collections.abc import Callable
from functools import wraps
from importlib.util import find_spec
from typing import Any

import click
from click.core import ParameterSource

from aecfx.cli.output import say
from aecfx.cli.scene_source import SceneSource

__all__ = ["SceneSource", "report_option", "scene_options"]


class _Number(click.FloatRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if math.isnan(number := super().convert(value, param, ctx)):
            self.fail("nan is not a number.", param, ctx)
        return number


def _option(names: str, kind: Any, default: Any, text: str) -> click.Option:
    """`names` is the flag, the argument's name if that differs, and after a colon the value's."""
    declarations, metavar = names.split(": ")
    return click.Option(
        declarations.split(),
        type=kind,
        metavar=metavar,
        default=default,
        multiple=default == (),
        show_default=True,
        help=text,
    )


_TIME, _DELAY = _Number(0, 3600), _Number(0, 2000)
_OPTIONS = [
    _option(
        "--conversations: N",
        click.IntRange(1, 1000),
        None,
        "Run so many random conversations on imperfect devices, and give the mean figures.",
    ),
    _option("--seconds: S", _Number(1, 3600), 20, "The scene's length."),
    _option("--rate rate_hz: HZ", int, 16_000, "The sample rate."),
    _option("--speakers: N", int, 2, "Loudspeakers; a --far file brings its own number."),
    _option("--mics: N", int, 1, "Microphones."),
    _option(
        "--far: panned|spaced|FILE",
        str,
        "panned",
        "Talkers placed by level alone or picked up by spaced microphones, or a file to play.",
    ),
    _option("--speech: FILE", str, (), "The far-end talker; give it again for the second."),
    _option("--near-speech: FILE", str, None, "The near-end talker of --double-talk."),
    _option(
        "--room: image|synthetic|FILE",
        str,
        "image",
        "The image method, decaying noise, or impulse responses: channel mics*s+m leads from "
        "loudspeaker s to microphone m.",
    ),
    _option("--t60 t60_s: S", _Number(0.01, 2), 0.25, "The reverberation time."),
    _option("--talker-change talker_change_s: S", _TIME, None, "When a second talker takes over."),
    _option("--path-change path_change_s: S", _TIME, None, "When things in the room move."),
    _option("--double-talk double_talk_s: S", _TIME, None, "When a near-end talker joins."),
    _option("--near-db: DB", _Number(-60, 20), 0, "That talker's level over the echo."),
    _option("--noise-db: DB", _Number(-120, 20), -45, "The noise's level over the echo."),
    _option("--delay-ms: MS", _DELAY, 40, "From playback to the loudspeakers."),
    _option("--delay-jump: S MS", (_TIME, _DELAY), None, "When the delay jumps, and to what."),
    _option("--drift-ppm: PPM", _Number(-1000, 1000), 0, "How fast the microphone's clock runs."),
    _option(
        "--saturation-db: DB",
        _Number(-20, 60),
        None,
        "The loudspeakers' soft limit over their RMS level; 10 is overdriven.",
    ),
    _option("--clip-dbfs: DB", _Number(-60, 0), None, "The microphones' limit; echo RMS is -28."),
    click.Option(["--headset"], is_flag=True, help="No echo reaches the microphones."),
    _option("--seed: N", click.IntRange(0), 0, "Picks the positions and the noise."),
]

_OF_CONVERSATIONS = ("conversations", "seconds", "speech", "near_speech", "seed")

report_option = click.option(
    "--report", metavar="FILE.html", help="Write a page with curves, spectrograms and players."
)


def _usual_room() -> str:
    if find_spec("pyroomacoustics"):
        return "image"
    say("The room is synthetic, since the image method needs the `lab` extra.")
    return "synthetic"


def _refuse_unused(context: click.Context, used: tuple[str, ...], reason: str) -> None:
    for option in _OPTIONS:
        source = context.get_parameter_source(str(option.name))
        if option.name not in used and source is ParameterSource.COMMANDLINE:
            raise click.UsageError(
                f"{reason}, so {option.opts[0]} would go unused. Leave one of them out."
            )


def scene_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The command gets one `scene_source`."""

    @wraps(command)
    def with_scene_source(**arguments: Any) -> Any:
        options = {str(option.name): arguments.pop(option.name) for option in _OPTIONS}
        context = click.get_current_context()
        if arguments.get("recordings"):
            _refuse_unused(context, (), "--recordings simulates nothing")
        elif options["conversations"]:
            reason = "--conversations draws its own rooms, devices and turns"
            _refuse_unused(context, _OF_CONVERSATIONS, reason)
        elif context.get_parameter_source("room") is ParameterSource.DEFAULT:
            options["room"] = _usual_room()
        return command(scene_source=SceneSource(options), **arguments)

    vars(with_scene_source).setdefault("__click_params__", []).extend(reversed(_OPTIONS))
    return with_scene_source
