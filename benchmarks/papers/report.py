"""Writes tables between the marks that the pages have for them, and plots beside the pages."""

import io
import re
import shutil
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from aecfx.lab.extras import require

DOCS = Path(__file__).parents[2] / "docs"
PAGES = ("papers.md", "decorrelators.md")
PLOT_COLOURS = 48  # a palette keeps each picture near 20 kB

Claim = tuple[str, str, bool | np.bool_]  # what the paper says, what we measure, whether they agree
Figures = dict[str, Sequence[float]]  # each row by its label


class Pages:
    def __init__(self, folder: Path | None) -> None:
        self._folder = folder or DOCS
        (self._folder / "papers").mkdir(parents=True, exist_ok=True)
        for page in PAGES:
            if not (self._folder / page).exists():
                shutil.copy(DOCS / page, self._folder)

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        lines = [header, ["---"] * len(header), *rows]
        text = "".join(f"| {' | '.join(line)} |\n" for line in lines).replace(" -", " −")
        text = text.replace("−--", "---")
        print(f"{name}\n{text}", flush=True)
        marked = re.compile(f"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
        for page in (self._folder / page for page in PAGES):
            page.write_text(marked.sub(lambda _: text, page.read_text("utf-8"), count=1), "utf-8")

    def figures(self, name: str, corner: str, columns: Iterable[object], rows: Figures) -> None:
        """A table with one number in each cell."""
        cells = [[label, *(f"{value:z.1f}" for value in row)] for label, row in rows.items()]
        self.table(name, [corner, *map(str, columns)], cells)

    def claims(self, name: str, claims: Iterable[Claim]) -> None:
        rows = [(said, found, "yes" if agrees else "**no**") for said, found, agrees in claims]
        self.table(name, ("claim", "measured here", "agrees"), rows)

    @contextmanager
    def plot(self, name: str, *panels: tuple[str, str, str]) -> Iterator[Any]:
        """Yield axes, one for each (title, x label, y label), in rows of three."""
        rows = -(-len(panels) // 3)
        figure = require("matplotlib.figure", "Plotting").Figure((12, 3.1 * rows), dpi=80)
        figure.set_layout_engine("constrained")
        row = [figure.add_subplot(rows, 3, place) for place in range(1, len(panels) + 1)]
        yield row
        for axes, (title, xlabel, ylabel) in zip(row, panels, strict=True):
            axes.set(title=title, xlabel=xlabel, ylabel=ylabel)
            axes.grid(alpha=0.3)
            axes.legend(fontsize=8)
        figure.savefig(drawn := io.BytesIO(), format="png")
        image = require("PIL.Image", "Plotting").open(drawn).convert("RGB")
        small = image.quantize(PLOT_COLOURS, method=2)  # octree: keeps the colours of thin lines
        small.save(self._folder / "papers" / f"{name}.png", optimize=True)


def span(values: Collection[float], digits: int = 1) -> str:
    return f"{min(values):.{digits}f} to {max(values):.{digits}f}"
