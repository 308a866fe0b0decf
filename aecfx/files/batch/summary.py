"""The summary of a batch: a row for each pair."""

import codecs
from collections.abc import Iterable
from pathlib import Path

from aecfx.files.batch.entry import Entry, Outcome
from aecfx.files.text import write_csv

FIGURES = ("duration_s", "delay_ms", "drift_ppm", "erle_db", "x_realtime", "clipped_samples")
TITLES = ("mic", "ref", "output", "status", *FIGURES, "warnings", "error")


def is_summary(path: Path) -> bool:
    """Whether an earlier batch wrote this file."""
    header = ",".join(TITLES).encode()
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.readline(2 * len(header)).removeprefix(codecs.BOM_UTF8).rstrip() == header


def write_summary(path: Path, ends: Iterable[tuple[Entry, Outcome | None]]) -> None:
    """An entry without an outcome was not reached."""
    write_csv(path, TITLES, (_row(entry, outcome) for entry, outcome in ends), force=True)


def _row(entry: Entry, outcome: Outcome | None) -> tuple[object, ...]:
    figures = outcome.figures if outcome else {}
    return (
        str(entry.mic),
        " + ".join(map(str, entry.references)),
        str(entry.output) if figures else "",
        outcome.status if outcome else "pending",
        *(figures.get(name) for name in FIGURES),
        " ".join(figures.get("warnings", ())),
        outcome.error if outcome else "",
    )
