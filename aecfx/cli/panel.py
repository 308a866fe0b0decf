"""`aecfx panel`, and how it hands the page's address to a browser."""

import html
import json
import webbrowser
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import NamedTemporaryFile
from threading import Event
from time import monotonic, sleep
from typing import TYPE_CHECKING, Any

import click

from aecfx._system import shell_word
from aecfx.cli.options import (
    ChainSource,
    Choice,
    NumberRange,
    call_option,
    chain_options,
    choice_options,
)
from aecfx.cli.output import say, show
from aecfx.control.client import POLL_S, Address, connected, find_call
from aecfx.errors import AecfxError

if TYPE_CHECKING:
    from aecfx.chain import EditedPreset
    from aecfx.jobs.pair import Pair

EXCERPT_S = 60  # of a recording
DOWNLOADED_PRESET = "preset.json"  # as the page saves it
BROWSER_START_S = 60.0


@click.command("panel")
@click.argument("files", metavar="[MIC [REF]...]", nargs=-1)
@call_option
@click.option("--print-url", is_flag=True, help="Print the address, and open no browser.")
@click.option(
    "--start",
    "start_s",
    type=NumberRange(0, 1e6),
    default=0.0,
    metavar="SECONDS",
    help=f"Of a recording, {EXCERPT_S} s are played from here.",
)
@chain_options
@choice_options
def panel(
    files: tuple[str, ...],
    call: int | None,
    print_url: bool,
    start_s: float,
    chain_source: ChainSource,
    choice: Choice,
) -> None:
    """Open a page that shows and steers the running call.

    With a recording, as for `aecfx cancel`, it tunes a chain on that instead, until Ctrl-C.
    """
    if not files:
        if (chain_source, choice, start_s) != (ChainSource(), Choice(), 0):
            raise click.UsageError(
                "Those options are for a recording. Name one, or leave them out."
            )
        return _open(find_call(call), print_url)
    if call is not None:
        raise click.UsageError("--call is for a running call. Leave it out with a recording.")

    from aecfx.control.recording import open_recording
    from aecfx.control.server import serving
    from aecfx.jobs.pair import Pair

    pair, part_s = Pair(files[0], files[1:], choice), (start_s, start_s + EXCERPT_S)
    preset, command = chain_source.load_edited(), partial(_cancel_command, pair, chain_source)
    with (
        open_recording(pair, part_s, preset, chain_source.allow_external, command) as methods,
        serving(methods, "recording") as address,
    ):
        _open(address, print_url)
        say("Running. Save the result from the page before you end this with Ctrl-C.")
        Event().wait()
    return None


def _cancel_command(pair: "Pair", source: ChainSource, preset: "EditedPreset") -> dict[str, Any]:
    """The `aecfx cancel` that gives this preset's result, and whether it needs the download."""
    from aecfx.control.recording import CLEAN_FILE

    named = _as_options(source, preset)
    flags = (named or replace(source, settings=(), bypassed=())).as_flags()
    if not named:
        flags[0] = f"--preset={DOWNLOADED_PRESET}"
    chosen = {name: value for name, value in vars(pair.choice).items() if value is not None}
    flags += [f"--{name.replace('_', '-')}={value}" for name, value in chosen.items()]
    words = ["aecfx", "cancel", *map(str, pair.paths), *flags, "-o", CLEAN_FILE]
    return {"command": " ".join(map(shell_word, words)), "command_needs_preset": named is None}


def _as_options(source: ChainSource, preset: "EditedPreset") -> ChainSource | None:
    """The preset's edits as --set and --bypass, if those can say them."""
    from aecfx.core.plugin import is_bypassed, title_of, walk
    from aecfx.engine.chain import override

    settings, bypassed = list[str](), list[str]()
    for old, new in zip(walk(preset.original.capture), walk(preset.chain.capture), strict=False):
        before, after = (one.model_dump(mode="json") for one in (old, new))
        changed = [name for name in after if after[name] != before.get(name)]
        settings += [f"{title_of(new)}.{name}={json.dumps(after[name])}" for name in changed]
        bypassed += [title_of(new)] * (is_bypassed(new) > is_bypassed(old))
    with suppress(AecfxError):
        if override(preset.original, settings, bypassed).capture == preset.chain.capture:
            return replace(
                source, preset=str(preset.name), settings=(*settings,), bypassed=(*bypassed,)
            )
    return None


def _open(address: Address, only_prints: bool) -> None:
    show(address.url)
    if not only_prints and not _opens_in_a_browser(address):
        say("No browser has opened the page. Open that address in one.")


def _opens_in_a_browser(address: Address) -> bool:
    """Start a browser on a private file that leads to the page, and wait until it gets there.

    Every user can read a browser's arguments, so they must not hold the token. A browser that is a
    snap can read only the visible files of the home folder, so the file is there for that long.
    """
    page = '<meta name="color-scheme" content="light dark">'
    page += f'<meta http-equiv="refresh" content="0; url={html.escape(address.url)}">'
    try:
        with NamedTemporaryFile(
            "w", dir=Path.home(), prefix="aecfx-panel-", suffix=".html", delete=False
        ) as file:
            file.write(page)
    except OSError:
        return False
    try:
        with connected(address) as ask:
            before, until_s = ask("status")["visits"], monotonic() + BROWSER_START_S
            is_started = webbrowser.open(Path(file.name).as_uri())
            while not (is_open := ask("status")["visits"] > before):
                if not is_started or monotonic() > until_s:
                    break
                sleep(POLL_S)
            return is_open
    finally:
        Path(file.name).unlink()
