"""The commands `simulate` and `demo`, and the options of a scene, which `compare` shares."""

from collections.abc import Callable
from functools import wraps
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from aecfx.cli.options import ChainSource, NumberRange, chain_options, force_option, json_option
from aecfx.cli.output import print_json, print_table, progress, say, show


def _option(names: str, kind: Any, default: Any, text: str) -> click.Option:
    """Make an option from "--flag [argument name]: METAVAR"."""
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


_TIME, _DELAY = NumberRange(0, 3600), NumberRange(0, 2000)
_SCENE_OPTIONS = [
    _option(
        "--conversations: N",
        click.IntRange(1, 1000),
        None,
        "Run so many random conversations on imperfect devices, and give the mean figures.",
    ),
    _option("--seconds: S", NumberRange(1, 3600), 20, "The scene's length."),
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
    _option("--t60 t60_s: S", NumberRange(0.01, 2), 0.25, "The reverberation time."),
    _option("--talker-change talker_change_s: S", _TIME, None, "When a second talker takes over."),
    _option("--path-change path_change_s: S", _TIME, None, "When things in the room move."),
    _option("--double-talk double_talk_s: S", _TIME, None, "When a near-end talker joins."),
    _option("--near-db: DB", NumberRange(-60, 20), 0, "That talker's level over the echo."),
    _option("--noise-db: DB", NumberRange(-120, 20), -45, "The noise's level over the echo."),
    _option("--delay-ms: MS", _DELAY, 40, "From playback to the loudspeakers."),
    _option("--delay-jump: S MS", (_TIME, _DELAY), None, "When the delay jumps, and to what."),
    _option(
        "--drift-ppm: PPM", NumberRange(-1000, 1000), 0, "How fast the microphone's clock runs."
    ),
    _option(
        "--saturation-db: DB",
        NumberRange(-20, 60),
        None,
        "The loudspeakers' soft limit over their RMS level; 10 is overdriven.",
    ),
    _option(
        "--clip-dbfs: DB", NumberRange(-60, 0), None, "The microphones' limit; echo RMS is -28."
    ),
    click.Option(["--headset"], is_flag=True, help="No echo reaches the microphones."),
    _option("--seed: N", click.IntRange(0), 0, "Picks the positions and the noise."),
]

_CONVERSATION_OPTIONS = ("conversations", "seconds", "speech", "near_speech", "seed")

report_option = click.option(
    "--report", metavar="FILE.html", help="Write a page with curves, spectrograms and players."
)


def _usual_room() -> str:
    if find_spec("pyroomacoustics"):
        return "image"
    say("The room is synthetic, since the image method needs the `lab` extra.")
    return "synthetic"


def _refuse_unused(context: click.Context, used: tuple[str, ...], reason: str) -> None:
    for option in _SCENE_OPTIONS:
        source = context.get_parameter_source(str(option.name))
        if option.name not in used and source is ParameterSource.COMMANDLINE:
            raise click.UsageError(
                f"{reason}, so {option.opts[0]} would go unused. Leave one of them out."
            )


def with_scene_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options that describe a scene. The command gets them all as `scene_options`."""

    @wraps(command)
    def with_options(**arguments: Any) -> Any:
        options = {str(option.name): arguments.pop(option.name) for option in _SCENE_OPTIONS}
        context = click.get_current_context()
        if arguments.get("recordings"):
            _refuse_unused(context, (), "--recordings simulates nothing")
        elif options["conversations"]:
            reason = "--conversations draws its own rooms, devices and turns"
            _refuse_unused(context, _CONVERSATION_OPTIONS, reason)
        elif context.get_parameter_source("room") is ParameterSource.DEFAULT:
            options["room"] = _usual_room()
        return command(scene_options=options, **arguments)

    vars(with_options).setdefault("__click_params__", []).extend(reversed(_SCENE_OPTIONS))
    return with_options


@click.command("simulate")
@chain_options
@with_scene_options
@click.option(
    "-o",
    "--output",
    "folder",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Write far.wav, ref.wav (as played), mic.wav, clean.wav and near.wav here.",
)
@report_option
@json_option
@force_option
def simulate(
    chain_source: ChainSource,
    scene_options: dict[str, Any],
    folder: Path | None,
    report: str | None,
    as_json: bool,
    force: bool,
) -> None:
    """Run a preset in a simulated call, and measure it.

    The loop is closed: far-end talkers, playback plugins, room, capture plugins.
    """
    from aecfx.lab.comparison import Candidate, warnings
    from aecfx.lab.inputs import simulated_calls
    from aecfx.lab.runs import ResultFiles, run_one
    from aecfx.lab.scores import figure_rows

    chain, calls = chain_source.load(), simulated_calls(scene_options)
    files = ResultFiles(force, report, audio_folder=folder)
    files.check([*chain_source.files(chain), *calls.files])
    with progress("Simulating") as advance:
        result = run_one(Candidate(chain_source.preset, chain), calls.scenes, advance)
    files.write([result], calls)
    if as_json:
        print_json({"name": result.name, **result.scores})
    else:
        print_table(["figure", "value"], figure_rows(result.scores), right=["value"])
    for warning in warnings([result]):
        say(f"Warning: {warning}")


@click.command("demo")
@click.option(
    "-o",
    "--output",
    "folder",
    default="aecfx-demo",
    show_default=True,
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Where the files go.",
)
@force_option
def demo(folder: Path, force: bool) -> None:
    """Clean a simulated stereo call; needs no input or device."""
    from aecfx.lab.demo import STRETCHES, run_demo

    trial, (before, reference, after) = run_demo(folder, force)
    show(f"A simulated stereo call, cleaned at {trial.x_realtime:.0f} times real time.\n")
    print_table(
        ["time", "what happens", "echo removed"],
        [(f"{a}-{b} s", what, f"{trial.erle_db(a, b):.1f} dB") for a, b, what in STRETCHES],
        right=["echo removed"],
    )
    show(f"\nBefore:     {before}\nAfter:      {after}\nReference:  {reference}")
