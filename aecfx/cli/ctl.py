"""`aecfx ctl`. It imports little, since a hot key may start it."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from time import sleep
from types import SimpleNamespace
from typing import Any

import click

from aecfx.cli.live import status_line
from aecfx.cli.options import NumberRange, call_option, force_option, json_option
from aecfx.cli.output import print_json, print_table, say, show

SWITCH = click.Choice(["on", "off"])


@click.group("ctl")
@call_option
@click.pass_context
def ctl(ctx: click.Context, call: int | None) -> None:
    """See and steer a running `aecfx live`."""
    ctx.obj = call


@ctl.command()
@json_option
def status(as_json: bool) -> None:
    """Show the devices, the levels, the stages and any warning."""
    with _asking() as ask:
        ask("status", meters=True)
        sleep(0.1)  # the meters start when they are first asked for
        found = ask("status", meters=True) | {"chain": json.loads(ask("chain")["text"])}
    if as_json:
        return print_json(found)
    for role, name in found["devices"].items():
        show(f"{role}: {name}")
    levels: Any = SimpleNamespace(**found)
    show(status_line(levels) + "  asleep" * found["asleep"])
    rows = [
        (
            meter["side"],
            "· " * meter["depth"] + meter["plugin"],
            meter["label"] or "",
            "bypassed" if meter["bypass"] else "",
            "" if meter["level_db"] is None else f"{meter['level_db']:.0f} dB",
        )
        for meter in found["meters"]
    ]
    print_table(("side", "stage", "label", "", "level"), rows, right=["level"])
    for warning in found["warnings"]:
        show(f"Warning: {warning}")
    return None


@ctl.command("set")
@click.argument("settings", metavar="STAGE.PARAM=VALUE...", nargs=-1, required=True)
def set_values(settings: tuple[str, ...]) -> None:
    """Change parameters. STAGE is a label or a plugin's name."""
    from aecfx.engine.chain import parsed_setting

    values = dict(map(parsed_setting, settings))
    with _asking() as ask:
        ask("set", values=values)


@ctl.command()
@click.argument("stage")
@click.argument("state", type=SWITCH)
def bypass(stage: str, state: str) -> None:
    """Bypass a stage, or take it back in."""
    with _asking() as ask:
        ask("bypass", stage=stage, on=state == "on")


@ctl.command()
@click.argument("state", type=click.Choice([*SWITCH.choices, "toggle"]))
def mute(state: str) -> None:
    """Mute the call, or let it be heard. A mute of --virtual lasts until it is ended here."""
    from aecfx.control.client import running_calls

    if state != "on" and not running_calls():
        from aecfx.live.backends.pulse_mute import end_leftover_mute

        if end_leftover_mute():
            return show("Not muted.")
    with _asking() as ask:
        answer = ask("mute", on=state if state == "toggle" else state == "on")
    return show("Muted." if answer["muted"] else "Not muted.")


@ctl.command()
@click.argument("preset", metavar="NAME|FILE")
def preset(preset: str) -> None:
    """Fade over to another preset."""
    from aecfx.core.limits import MAX_PRESET_BYTES
    from aecfx.host.preset_json import PresetJson

    with _asking() as ask:
        if preset.casefold() in ask("presets") or not Path(preset).is_file():
            ask("preset", name=preset)
            return
        with (path := Path(preset).absolute()).open("rb") as file:
            text = PresetJson(file.read(MAX_PRESET_BYTES + 1), preset).text
        ask("change", text=text, folder=str(path.parent), name=str(path))


@ctl.command()
@click.argument("file", metavar="FILE.json")
@force_option
def save(file: str, force: bool) -> None:
    """Save the running chain as a preset. - is standard output."""
    from aecfx.files.destination import check_destination, write_text

    check_destination(file, force=force)
    with _asking() as ask:
        write_text(file, ask("chain")["text"], force=force)
    say(f"Saved {file}.")


@ctl.command()
@click.argument("seconds", type=NumberRange(0.01, 86_400))
@click.argument("folder", metavar="DIR", type=Path)
@force_option
def record(seconds: float, folder: Path, force: bool) -> None:
    """Save mic.wav, ref.wav and clean.wav, in step, for `aecfx cancel --report`."""
    from aecfx.control.client import received_hops
    from aecfx.core.processor import Setup
    from aecfx.live.recorder import CallRecorder, RecordedHop, check_folder

    with _asking() as ask:
        check_folder(folder, force)
        start = ask("audio")
        setup = Setup(start["rate_hz"], start["speakers"], start["channels"])
        hops = islice(received_hops(ask, start), round(seconds * setup.rate_hz / setup.hop))
        first = next(hops)  # before any file is replaced
        CallRecorder(folder, setup).write(map(RecordedHop._make, chain([first], hops)))
    say(f"Saved {seconds:g} s in {folder}.")


@contextmanager
def _asking() -> Iterator[Any]:
    from aecfx.control.client import connected, find_call

    with connected(find_call(click.get_current_context().obj)) as ask:
        yield ask
