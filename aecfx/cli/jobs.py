"""The commands that take files in and write files out: cancel, debleed, render and batch."""

import logging
import sys
from collections import Counter
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aecfx._wording import clock
from aecfx.cli import options
from aecfx.cli.output import print_json, print_table, progress, say, show
from aecfx.errors import RunError
from aecfx.files.destination import (
    AnyPath,
    check_destination,
    check_destinations,
    is_standard_output,
)

if TYPE_CHECKING:
    from aecfx.jobs.batch import Outcome
    from aecfx.jobs.batch_inputs import Entry
    from aecfx.jobs.cancel import CancelResult
    from aecfx.jobs.debleed import DebleedResult

USUAL_LOUDNESS_LUFS = -16.0


@click.command("cancel")
@click.argument("mic")
@click.argument("references", metavar="[REF]...", nargs=-1)
@options.output_option
@options.chain_options
@options.pair_options
@options.talk_option
@click.option("--report", metavar="FILE.html", help="Also write a page with curves and players.")
@click.option("--stages", type=Path, metavar="DIR", help="Also write each capture stage's output.")
@options.force_option
@options.json_option
def cancel(
    mic: str,
    references: tuple[str, ...],
    output: str,
    chain_source: options.ChainSource,
    choice: options.Choice,
    two_pass: bool,
    mix: bool,
    talk: str | None,
    report: str | None,
    stages: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    """Remove the echo from a recording.

    MIC is the microphone. REF is what the loudspeakers played: one file, or one for each
    loudspeaker. If MIC holds both, leave REF out and name the tracks or the channels.
    - is standard input. With a video for output, the microphone's track is replaced.
    """
    chain, report_writer = chain_source.load(), None
    inputs: list[AnyPath] = [mic, *references, *chain_source.files(chain)]
    outputs: list[AnyPath] = [path for path in (output, talk, report) if path is not None]
    if talk is not None:
        from aecfx.files.talk import check_talk_format

        check_talk_format(talk)
    check_destinations(outputs, force=force, inputs=inputs)
    if report is not None:
        from aecfx.cli.reports import CancelReportWriter

        report_writer = CancelReportWriter(report, force)
    from aecfx.jobs.cancel import cancel_pair, prepare_stage_files
    from aecfx.jobs.pair import Pair

    paths = [] if stages is None else prepare_stage_files(stages, chain, outputs, force, inputs)
    with progress("Cancelling") as advance:
        result = cancel_pair(
            chain,
            Pair(mic, references, choice),
            output,
            two_pass=two_pass,
            mix=mix,
            force=force,
            report=report_writer,
            talk=talk,
            stage_paths=paths,
            on_progress=advance,
        )
    is_piped = any(map(is_standard_output, outputs))
    if as_json:
        if str(result.verdict) in result.warnings:
            logging.getLogger("aecfx").warning(str(result.verdict))
        print_json(result.as_json(), err=is_piped)
    else:
        show(_cancel_summary(result), err=is_piped)


def _cancel_summary(result: "CancelResult") -> str:
    from aecfx.offline.spans import length_s

    verdict, delay = result.verdict, "none"
    if verdict.delay_ms is not None:
        delay = f"{verdict.delay_ms:.1f} ms" + " (the microphone leads)" * (verdict.delay_ms < 0)
        delay += f", drifting by {verdict.drift_ppm:+.0f} ppm" if round(verdict.drift_ppm) else ""
    return (
        f"{verdict}\n"
        f"{result}\n"
        f"  delay found   {delay}\n"
        f"  echo removed  {verdict.removed}\n"
        f"  near end      talks for {clock(length_s(verdict.talk_s))}\n"
        f"  speed         {result.x_realtime:.1f} times real time"
    )


@click.command("debleed")
@click.argument("tracks", metavar="TRACK...", nargs=-1, required=True)
@click.option(
    "-o", "--output", "folder", required=True, type=Path, metavar="DIR", help="Where to write."
)
@options.chain_options
@click.option(
    "--channels",
    metavar="LIST",
    help="Each person's channel of one file, from 1: 3,4 or 3-6. Join a stereo pair as 7+8.",
)
@click.option("--mix", metavar="FILE", help="Also write a mix that can be published.")
@click.option(
    "--loudness",
    type=options.NumberRange(-36, -12),
    metavar="LUFS",
    help=f"Of the mix.  [default: {USUAL_LOUDNESS_LUFS:g}]",
)
@options.talk_option
@click.option("--report", metavar="FILE.html", help="Also write a page with the turns and players.")
@options.force_option
@options.json_option
def debleed(
    tracks: tuple[str, ...],
    folder: Path,
    chain_source: options.ChainSource,
    channels: str | None,
    mix: str | None,
    loudness: float | None,
    talk: str | None,
    report: str | None,
    force: bool,
    as_json: bool,
) -> None:
    """Clean tracks that hear each other, and put them in step.

    Give a file for each of 2 to 8 people, or their folder, or one file with a track or a channel
    for each. A recorder's own mix is left out. The outputs are on the first track's clock.
    """
    if loudness is not None and mix is None:
        raise click.UsageError("--loudness is that of the mix. Add --mix FILE.")
    from aecfx.jobs.debleed import debleed_files, prepare_outputs
    from aecfx.jobs.debleed_inputs import open_session, paths_of
    from aecfx.jobs.mixdown import Mixdown

    paths, chain = paths_of(tracks), chain_source.load()
    mixdown = None if mix is None else Mixdown(mix, loudness or USUAL_LOUDNESS_LUFS, force)
    if report is not None:
        from aecfx.lab.report import require_plots

        require_plots()
    with open_session(paths, channels, folder) as session:
        inputs = [*paths, *chain_source.files(chain)]
        prepare_outputs(session.people, mixdown, talk, report, force, inputs)
        with progress("Debleeding") as advance:
            result = debleed_files(
                chain, session, mix=mixdown, talk=talk, force=force, on_progress=advance
            )
    if report is not None:
        from aecfx.cli.reports import write_debleed_report

        write_debleed_report(report, chain, result, force)
    if as_json:
        print_json(result.as_json())
    else:
        _print_debleed_summary(result)


def _print_debleed_summary(result: "DebleedResult") -> None:
    from aecfx.offline.debleed.summary import PAIR_TITLES, TRACK_TITLES, pair_rows, track_rows

    for written in result.written:
        show(written)
    if mix := result.mix:
        show(
            f"Wrote {mix.output}: {mix.loudness_lufs:.1f} LUFS, true peak {mix.true_peak_db:.1f} dB"
        )
    print_table(TRACK_TITLES, track_rows(result.figures, result.names), right=TRACK_TITLES[1:])
    print_table(PAIR_TITLES, pair_rows(result.figures, result.names), right=PAIR_TITLES[2:])
    show(f"It ran at {result.x_realtime:.1f} times real time.")


@click.command("render")
@click.argument("far")
@options.output_option
@options.chain_options
@options.force_option
@options.json_option
def render(
    far: str, output: str, chain_source: options.ChainSource, force: bool, as_json: bool
) -> None:
    """Prepare a file for the loudspeakers.

    FAR goes through the preset's playback side. Play the result, and give it to `cancel` as the
    reference. - is standard input.
    """
    from aecfx.jobs.render import render_file

    chain = chain_source.load()
    check_destination(output, force=force, inputs=[far, *chain_source.files(chain)])
    with progress("Rendering") as advance:
        written, warnings = render_file(chain, far, output, force=force, on_progress=advance)
    if as_json:
        print_json(asdict(written) | {"warnings": warnings}, err=is_standard_output(output))
    else:
        show(written, err=is_standard_output(output))


@click.command("batch")
@click.argument("source", metavar="DIR|LIST.csv", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    "folder",
    required=True,
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="The folder for the clean files and summary.csv.",
)
@options.chain_options
@options.pair_options
@click.option(
    "--format",
    "extension",
    type=click.Choice(
        ["wav", "flac", "aiff", "ogg", "opus", "mp3", "m4a", "mkv", "mov", "mp4", "webm"],
        case_sensitive=False,
    ),
    default="wav",
    show_default=True,
    help="Of the clean files.",
)
@options.jobs_option
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead.")
@click.option("--report", is_flag=True, help="Also write a page for each pair, and index.html.")
@options.force_option
@options.json_option
def batch(
    source: Path,
    folder: Path,
    chain_source: options.ChainSource,
    jobs: int | None,
    scheduler: str | None,
    report: bool,
    as_json: bool,
    **shared: Any,
) -> None:
    """Remove the echo from many recordings.

    DIR holds NAME_mic with NAME_ref, NAME_lpb or NAME_far, or subfolders with mic and ref.
    With --mic-track or --ref-track, each video in it is a recording too.
    LIST.csv has the columns mic and ref. A second run skips what is finished.
    """
    if jobs and scheduler:
        raise click.UsageError("--jobs counts local processes. Leave it out with --scheduler.")
    from aecfx.jobs.batch import Batch, BatchSettings

    if report:
        from aecfx.cli import reports

        reports.check_index(folder, shared["force"])
    chain = chain_source.load()
    settings = BatchSettings(chain, report=reports.CancelReportWriter if report else None, **shared)
    pairs = Batch(source, folder, settings, chain_source.plugin_files, chain_source.files(chain))
    for entry, outcome in zip(pairs.entries, pairs.outcomes, strict=True):
        _tell(entry, outcome)
    total, ended = len(pairs.entries), sum(one.status != "pending" for one in pairs.outcomes)
    try:
        with closing(pairs.run(jobs, scheduler)) as run, progress("Cancelling", total) as advance:
            advance(ended)
            for entry, outcome in run:
                advance(ended := ended + 1)
                if not sys.stderr.isatty():  # a log has no bar
                    say(f"[{ended}/{total}] {entry.mic}")
                _tell(entry, outcome)
    finally:
        pairs.write_summary()
        if report:
            reports.write_index(pairs)

    counts = Counter(outcome.status for outcome in pairs.outcomes)
    totals = {status: counts[status] for status in ("done", "skipped", "failed")}
    if as_json:
        print_json(totals | {"summary": pairs.summary})
    else:
        show(f"{', '.join(f'{n} {status}' for status, n in totals.items())}. See {pairs.summary}")
    if totals["failed"]:
        sys.exit(RunError.exit_status)


def _tell(entry: "Entry", outcome: "Outcome") -> None:
    if outcome.error:
        say(f"Failed: {entry.mic}: {outcome.error}")
    elif outcome.status == "done":
        for warning in outcome.figures["warnings"]:
            logging.getLogger("aecfx").warning(warning)
