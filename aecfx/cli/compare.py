"""The command `compare`."""

import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aecfx.cli import options
from aecfx.cli.output import print_json, print_table, progress, say, show
from aecfx.cli.simulate import report_option, with_scene_options
from aecfx.errors import RunError

if TYPE_CHECKING:
    from aecfx.lab.comparison import Result

FIGURE_WIDTH, MARGIN_WIDTH = 8, 6  # characters of a column with its gap, and of the first's margin


def _names(ctx: click.Context, option: click.Parameter, lists: tuple[str, ...]) -> list[str]:
    return list(dict.fromkeys(filter(None, map(str.strip, ",".join(lists).split(",")))))


@click.command("compare")
@click.argument("names", nargs=-1, metavar="[PRESET|CANCELLER]...")
@click.option(
    "--decorrelators",
    multiple=True,
    callback=_names,
    metavar="NAME,...",
    help="The grid's playback plugins; `none` plays the far end as it is.",
)
@click.option(
    "--cancellers",
    multiple=True,
    callback=_names,
    metavar="NAME,...",
    help="The grid's cancellers.",
)
@click.option(
    "--base",
    default="linear",
    show_default=True,
    metavar="NAME|FILE",
    help="The preset that the grid varies, and that a CANCELLER goes into.",
)
@click.option(
    "--sweep",
    "sweeps",
    multiple=True,
    metavar="STAGE.PARAM=A,B,...",
    help="Run each value, as in kalman.tail_ms=100,200,400. Repeat it for a grid.",
)
@options.plugin_options
@click.option(
    "--recordings",
    type=click.Path(path_type=Path),
    metavar="DIR|LIST.csv",
    help="Rate real recordings with AECMOS. They are named as for `aecfx batch`.",
)
@click.option("--two-pass", is_flag=True, help="Clean them as `cancel` does, not as streams.")
@options.choice_options
@with_scene_options
@options.jobs_option
@report_option
@click.option("--plots", type=click.Path(path_type=Path), metavar="DIR", help="Save them as SVG.")
@click.option("--csv", "csv_path", metavar="FILE.csv", help="Write a row for each chain.")
@click.option("--calls-csv", metavar="FILE.csv", help="Write a row for each chain in each call.")
@options.json_option
@options.force_option
def compare(
    names: tuple[str, ...],
    decorrelators: list[str],
    cancellers: list[str],
    base: str,
    sweeps: tuple[str, ...],
    settings: tuple[str, ...],
    plugin_files: tuple[Path, ...],
    allow_external: bool,
    bypassed: tuple[str, ...],
    recordings: Path | None,
    two_pass: bool,
    choice: options.Choice,
    scene_options: dict[str, Any],
    jobs: int | None,
    report: str | None,
    plots: Path | None,
    csv_path: str | None,
    calls_csv: str | None,
    as_json: bool,
    force: bool,
) -> None:
    """Rank presets or plugins, in simulated calls or on recordings.

    It runs those that are named, and a grid of --decorrelators by --cancellers. With neither, it
    runs every installed preset. A --set or --sweep applies to each chain that has the stage.
    """
    if not recordings and (two_pass or choice):
        raise click.UsageError("--two-pass, tracks and channels apply only to --recordings.")
    from aecfx.host import registry
    from aecfx.jobs.inputs import plugin_inputs
    from aecfx.lab import comparison
    from aecfx.lab.inputs import recorded_calls, simulated_calls
    from aecfx.lab.runs import ResultFiles, run_all

    for plugin_file in plugin_files:
        registry.load_file(plugin_file)
    chains = comparison.chosen(names, decorrelators, cancellers, base, allow_external)
    chains = comparison.swept(comparison.with_settings(chains, settings, bypassed), sweeps)
    if recordings:
        calls = recorded_calls(recordings, choice, two_pass)
    else:
        calls = simulated_calls(scene_options)
    files = ResultFiles(force, report, csv_path, calls_csv, plots)
    read_by_plugins = [path for one in chains for path in plugin_inputs(one.chain)]
    files.check([*names, base, *plugin_files, *read_by_plugins, *calls.files], len(sweeps))

    with progress("Comparing") as advance:
        results = run_all(chains, calls.calls, jobs, files.has_pictures, advance)
    files.write(results, calls)
    if as_json:
        print_json(comparison.chain_rows(results))
    elif not files.is_piped:
        _print_ranking(results)
    for warning in comparison.warnings(results):
        say(f"Warning: {warning}")
    if failed := [result for result in results if result.error]:
        for result in failed:
            say(f"{result.name}: {result.error}")
        raise RunError(f"{len(failed)} of {len(results)} chains could not run.")
    if calls.left_out:
        raise RunError(f"{calls.left_out} recording(s) were left out. The warnings say why.")


def _print_ranking(results: list["Result"]) -> None:
    from aecfx.lab import comparison
    from aecfx.lab.scores import FIGURES

    header, rows = comparison.ranking_table(results)
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    at_once = max(1, (width - MARGIN_WIDTH - max(len(row[0]) for row in rows)) // FIGURE_WIDTH)
    for first in range(1, len(header), at_once):  # a narrow terminal gets the table in parts
        titles, *lines = ([row[0], *row[first : first + at_once]] for row in (header, *rows))
        print_table(titles, lines, right=titles[1:])
        show("")
    for key in comparison.figure_keys(results):
        show(f"{FIGURES[key].heading:>8}  {FIGURES[key].meaning}")
    if len(results[0].calls) > 1:
        show(f"{'±':>8}  The 95% confidence interval, from {len(results[0].calls)} calls")
    if len(results) > 1 and not results[1].error:
        show(f"\n{comparison.verdict(results)}.")
