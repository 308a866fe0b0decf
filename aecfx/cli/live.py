"""`aecfx live` and `aecfx devices`."""

import logging
import shutil
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from aecfx.cli.options import (
    ChainSource,
    chain_options,
    control_option,
    event_options,
    force_option,
    json_option,
    names_a_chain,
)
from aecfx.cli.output import print_json, print_table, say, show
from aecfx.cli.service import tell_systemd_it_runs

if TYPE_CHECKING:
    from aecfx.chain import EditedPreset
    from aecfx.live import Session, Status

REFRESH_S = 0.2
LOGGED_EVERY_S = 10.0  # where standard error is not a terminal
ENDING_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP")
DEVICE_HEADER = ("No.", "Kind", "Name", "Description", "Channels", "Hz", "Default", "System")


@click.command("live")
@click.option("--virtual", is_flag=True, help="Make a speaker and a microphone for a call program.")
@click.option("--far", metavar="FILE|-", help="Play a file, or raw PCM from a pipe.")
@click.option("--far-device", metavar="DEVICE", help="Play what an input device delivers.")
@click.option("--listen", metavar="DEVICE", help="Play nothing; hear that output, or `default`.")
@click.option("--mic", metavar="DEVICE", help="The microphone.  [default: the system's]")
@click.option("--speakers", metavar="DEVICE", help="The loudspeakers.  [default: the system's]")
@click.option("-o", "--output", "target", metavar="FILE|-", help="Write the clean signal here.")
@click.option("--output-device", "output", metavar="DEVICE", help="Send the clean signal here.")
@chain_options
@click.option("--rate", "rate_hz", default=48_000, show_default=True, help="Of the chain, in Hz.")
@click.option("--channels", type=int, help="Of the far end.  [default: the file's, or 2]")
@click.option("--mic-channels", default=1, show_default=True, help="Microphones to capture.")
@click.option(
    "--pcm",
    "sample_format",
    type=click.Choice(["s16le", "f32le"]),
    default="s16le",
    show_default=True,
    help="The samples in a pipe.",
)
@click.option("--latency-ms", type=int, help="Each output's least buffer.  [default: 10 or 20]")
@click.option("--duration", "duration_s", type=float, metavar="SECONDS", help="End after so long.")
@click.option("--record", metavar="DIR", help="Save mic.wav, ref.wav and clean.wav, in step.")
@event_options
@click.option(
    "--remember-room/--no-remember-room",
    default=True,
    help="Keep what is learned of each pair of devices.  [default: on]",
)
@control_option
@force_option
@json_option
def live(
    chain_source: ChainSource,
    far: str | None,
    target: str | None,
    events: str | None,
    sample_format: str,
    as_json: bool,
    **options: Any,
) -> None:
    """Remove echo from a microphone as it happens.

    Give one of --virtual, --far, --far-device and --listen. A DEVICE is a number or part of a
    name from `aecfx devices`. A preset file is reloaded when it changes. Ctrl-C ends the run.
    Without --preset, --set and --bypass, --virtual starts with the chain that it last had.
    With a pipe as --far, the signal USR1 drops what is waiting to be played.
    """
    sources = (far, options["far_device"], options["listen"], options["virtual"] or None)
    if sum(source is not None for source in sources) != 1:
        raise click.UsageError("Give exactly one of --virtual, --far, --far-device and --listen.")
    from aecfx.files.destination import is_standard_output
    from aecfx.live import Session
    from aecfx.live.pipes import CleanWriter, check_outputs, far_end, serving_an_agent
    from aecfx.live.saved import save_last

    preset, resumes = chain_source.load_edited(), options["virtual"] and not names_a_chain()
    preset = _last_preset(preset, chain_source.allow_external) if resumes else preset
    chain, rate_hz, force = preset.chain, options["rate_hz"], options["force"]
    given: list[Any] = [*chain_source.files(chain), *([far] if far else [])]
    check_outputs(target, options["record"], events, force, given)
    with ExitStack() as inputs, ExitStack() as run:
        drop_requests = inputs.enter_context(_caught_signals(["SIGUSR1"]))
        if far is not None:
            opened = far_end(far, sample_format, rate_hz, options["channels"])
            options["far"], options["channels"] = inputs.enter_context(opened)
        session = Session(chain, allow_external=chain_source.allow_external, **options)
        session._run_as_command(preset, has_output=target is not None)
        writer = None
        if target is not None:
            mics, duration_s = options["mic_channels"], options["duration_s"]
            writer = CleanWriter(target, sample_format, rate_hz, mics, duration_s)
        run.enter_context(session)
        # They are caught until the devices are gone.
        signals = inputs.enter_context(_caught_signals(ENDING_SIGNALS))
        if options["virtual"] and not resumes:
            save_last(session._preset)
        if writer is not None:
            run.enter_context(writer.draining(session, force))
        far_blocks = options.get("far")
        run.enter_context(serving_an_agent(session, far_blocks, drop_requests, events))
        if chain_source.path:  # each reload applies --set and --bypass again
            session._spawn(session._reload_on_change, chain_source.path, chain_source.load_edited)
        hint = "Pick aecfx as speaker and microphone in the call. " * options["virtual"]
        say(f"Running. {hint}Ctrl-C ends it.")
        tell_systemd_it_runs()
        _show_until_end(session, signals)
    piped = target is not None and is_standard_output(target)
    if as_json:
        print_json(asdict(session.status), err=piped)
    else:
        show(_summary(session.status), err=piped)


@click.command("devices")
@json_option
def devices(as_json: bool) -> None:
    """List the audio inputs and outputs.

    The options of `aecfx live` take a device's number, or a part of its name or description.
    """
    import aecfx.live

    rows = [asdict(device) for device in aecfx.live.devices()]
    if as_json:
        print_json(rows)
    elif rows:
        cells = [(row | {"default": "yes" if row["default"] else ""}).values() for row in rows]
        print_table(DEVICE_HEADER, map(list, cells), right=["No.", "Channels", "Hz"])
    else:
        say("There is no audio device. Connect one, or start the sound server.")


def _last_preset(default: "EditedPreset", allow_external: bool) -> "EditedPreset":
    from aecfx.live.saved import load_last

    if (last := load_last(allow_external) or default) != default:
        say(
            f"Starting with the last chain: {last.name or 'your own'}"
            f"{', with your changes' * last.is_changed}. `--preset default` starts afresh."
        )
    return last


def status_line(status: "Status") -> str:
    return "  ".join(
        [
            *["MUTED"] * status.muted,
            *["CLIPPING"] * status.mic_clipping,
            *["NO REFERENCE"] * status.reference_dead,
            f"mic {status.mic_db:.0f} ref {status.reference_db:.0f} out {status.clean_db:.0f}",
            f"echo {round(-status.erle_db):+d} dB" if status.erle_s else "echo not known yet",
            "no delay yet" if status.delay_ms is None else f"delay {status.delay_ms:.0f} ms",
            f"{round(status.drift_ppm):+d} ppm",
            f"xruns {status.xruns}",
            f"load {status.load:.0%}",
        ]
    )


def _summary(status: "Status") -> str:
    delay = "no delay found" if status.delay_ms is None else f"delay {status.delay_ms:.0f} ms"
    removed = f"{status.mean_erle_db:.1f} dB of echo removed"
    removed = removed if status.erle_s else "the far end never talked alone"
    return (
        f"{status.seconds:.1f} s: {removed}, {delay}, "
        f"drift {round(status.drift_ppm):+d} ppm, {status.xruns} xrun(s), "
        f"99.9% of blocks under {status.load_p999:.0%} load."
    )


@contextmanager
def _caught_signals(names: Sequence[str]) -> Iterator[list[int]]:
    """Only note these signals, in the list that is yielded, so that a call can end in order."""
    caught: list[int] = []
    numbers = {name: getattr(signal, name) for name in names if hasattr(signal, name)}
    before = {
        number: signal.signal(number, lambda received, _: caught.append(received))
        for name, number in numbers.items()
        if name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN  # as under nohup
    }
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _show_until_end(session: "Session", signals: list[int]) -> None:
    """Keep a status line up to date on a terminal. Elsewhere, log one now and then."""
    logger, logged_s, wait_s = logging.getLogger("aecfx"), 0.0, 0.0
    logger.addFilter(_make_way)
    try:
        while not session.wait(REFRESH_S) and not signals:
            if sys.stderr.isatty():
                _overwrite(status_line(session.status))
            elif (wait_s := wait_s - REFRESH_S) <= 0:
                status = session.status
                if status.seconds >= logged_s + LOGGED_EVERY_S:
                    logged_s += LOGGED_EVERY_S
                    click.echo(status_line(status), err=True)
                wait_s = logged_s + LOGGED_EVERY_S - status.seconds
    finally:
        logger.removeFilter(_make_way)
        _overwrite("")


def _make_way(_: logging.LogRecord) -> bool:
    _overwrite("")
    return True


def _overwrite(line: str) -> None:
    if sys.stderr.isatty():
        width = shutil.get_terminal_size().columns - 1
        click.echo(f"\r{line:{width}.{width}}\r", nl=False, err=True)
