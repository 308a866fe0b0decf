"""aecfx live"""

from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

import click

from aecfx.cli.live_status import caught_signals, show_until_end, summary
from aecfx.cli.options import ChainSource, chain_options, control_option, force_option, json_option
from aecfx.cli.output import print_json, say, show
from aecfx.cli.service import tell_systemd_it_runs


@click.command("live")
@click.option("--virtual", is_flag=True, help="Make a speaker and a microphone for a call program.")
@click.option("--far", metavar="FILE|-", help="Play a file, or raw PCM from standard input.")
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
    help="The samples on standard input and output.",
)
@click.option("--latency-ms", type=int, help="Each output's least buffer.  [default: 10 or 20]")
@click.option("--duration", "duration_s", type=float, metavar="SECONDS", help="End after so long.")
@click.option("--record", metavar="DIR", help="Save mic.wav, ref.wav and clean.wav, in step.")
@click.option("--events", metavar="FILE|-", help="Write talk events as JSON lines; - is stderr.")
@click.option("--interrupt-ms", default=0.0, help="Shorter speech is not `interrupting`.")
@click.option("--interrupt-dbfs", type=float, metavar="DB", help="Nor is fainter speech.")
@click.option(
    "--remember-room/--no-remember-room",
    default=True,
    help="Keep what is learned of each pair of devices.  [default: on]",
)
@control_option
@force_option
@json_option
def command(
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
    With --far -, the signal USR1 drops what is waiting to be played.
    """
    sources = (far, options["far_device"], options["listen"], options["virtual"] or None)
    if sum(source is not None for source in sources) != 1:
        raise click.UsageError("Give exactly one of --virtual, --far, --far-device and --listen.")
    from aecfx.cli.live_events import drop_requests, serving
    from aecfx.cli.live_files import CleanWriter, CommandSession, check_outputs, far_end
    from aecfx.files.destination import PIPE, check_destination, is_standard_output

    chain, rate_hz, force = chain_source.load(), options["rate_hz"], options["force"]
    given: list[Any] = [*chain_source.files(chain), *([far] if far else [])]
    check_outputs(target, options["record"], force, given)
    if events not in (None, PIPE):
        check_destination(str(events), force=force, inputs=given)
    with ExitStack() as inputs, ExitStack() as run:
        requested = inputs.enter_context(drop_requests())
        if far is not None:
            opened = far_end(far, sample_format, rate_hz, options["channels"])
            options["far"], options["channels"] = inputs.enter_context(opened)
        options["allow_external"] = chain_source.allow_external
        session, writer = CommandSession(chain, target is not None, **options), None
        if target is not None:
            mics, duration_s = options["mic_channels"], options["duration_s"]
            writer = CleanWriter(target, sample_format, rate_hz, mics, duration_s)
        run.enter_context(session)
        signals = inputs.enter_context(caught_signals())  # until the devices have been removed
        if writer is not None:
            run.enter_context(writer.draining(session, force))
        run.enter_context(serving(session, options.get("far"), requested, events))
        if chain_source.path:
            session.follow(chain_source.path, chain_source.load)
        hint = "Pick aecfx as speaker and microphone in the call. " * options["virtual"]
        say(f"Running. {hint}Ctrl-C ends it.")
        tell_systemd_it_runs()
        show_until_end(session, signals)
    piped = target is not None and is_standard_output(target)
    if as_json:
        print_json(asdict(session.status), err=piped)
    else:
        show(summary(session.status), err=piped)
