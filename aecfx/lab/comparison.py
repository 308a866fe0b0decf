"""Several chains in the same calls, ranked."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Any

from aecfx.lab.candidates import Candidate
from aecfx.lab.figures import DECIMALS, FIGURES, Scores, shown
from aecfx.lab.response import MUTED_DB
from aecfx.lab.statistics import Estimate, estimate
from aecfx.lab.trial import Curves, Trial

RANKED_BY = ("mean_erle_db", "mean_mos")  # of simulated calls, and of recordings
LEAST_LEAD = {"mean_erle_db": 0.05, "mean_mos": 0.005}  # less is rounded to nothing
MARGIN = "_ci95"


@dataclass
class Result:
    candidate: Candidate
    calls: dict[int, Scores] = field(default_factory=dict)  # by the call's number
    curves: Curves | None = None  # these two are of the first call
    trial: Trial | None = None
    error: str = ""

    @property
    def name(self) -> str:
        return self.candidate.name

    @property
    def estimates(self) -> dict[str, Estimate]:
        """Each figure, over the calls that have it."""
        calls = [] if self.error else [self.calls[number] for number in sorted(self.calls)]
        found = {key: [call[key] for call in calls if key in call] for key in FIGURES}
        return {key: estimate(values) for key, values in found.items() if values}

    @property
    def scores(self) -> Scores:
        return {key: round(one.mean, DECIMALS) for key, one in self.estimates.items()}

    @property
    def mutes(self) -> bool:
        """The talker, always or whenever the far end plays."""
        scores = self.scores
        return min(scores.get(key, 0) for key in ("gain_db", "double_talk_level_db")) < MUTED_DB


def ranked(results: Iterable[Result]) -> list[Result]:
    """Best first. Chains that mute the talker come after the others, and those that fail last."""

    def order(result: Result) -> tuple[bool, bool, float]:
        scores = result.scores
        return bool(result.error), result.mutes, -max(scores.get(key, -inf) for key in RANKED_BY)

    return sorted(results, key=order)


def ranking_key(results: Sequence[Result]) -> str:
    return next((key for key in RANKED_BY if key in results[0].scores), RANKED_BY[0])


def lead(best: Result, other: Result) -> Estimate | None:
    """The paired difference: what makes a call hard for both cancels out."""
    key, both = ranking_key([best]), sorted(best.calls.keys() & other.calls.keys())
    if other is best or other.error or not both:
        return None
    return estimate([best.calls[n][key] - other.calls[n][key] for n in both])


def rivals(results: Sequence[Result]) -> list[Result]:
    """Those that the first has not clearly beaten."""
    best, least = results[0], LEAST_LEAD[ranking_key(results)]
    leads = ((other, lead(best, other)) for other in results if not other.mutes)
    return [other for other, by in leads if by and not (by.is_over_zero and by.mean >= least)]


def has_winner(results: Sequence[Result]) -> bool:
    working = [result for result in results if not result.error]
    return len(working) > 1 and not working[0].mutes and not rivals(results)


def verdict(results: Sequence[Result]) -> str:
    """One sentence about ranked results, of which at least two have run."""
    best, key = results[0], ranking_key(results)
    if best.mutes:
        return "There is no winner: every chain mutes the talker"
    second = (rivals(results) or results[1:])[0]
    if second.mutes or not (by := lead(best, second)):
        return f"{best.name} is the only chain that keeps the talker"
    form, unit = FIGURES[key].form, " dB" * key.endswith("_db")
    if by.margin is None:
        return f"One call names no winner: {best.name} is {by.mean:{form}}{unit} ahead in it"
    size = f"{by.mean:{form}} ± {by.margin:{form}}{unit} ahead of {second.name}"
    if has_winner(results):
        return f"{best.name} wins: it is {size}"
    return f"There is no clear winner: {best.name} is {size}"


def warnings(results: Sequence[Result]) -> list[str]:
    found = []
    for result in results:
        if late_ms := result.scores.get("undeclared_latency_ms"):
            found.append(
                f"{result.name} is {abs(late_ms):.1f} ms {'later' if late_ms > 0 else 'earlier'} "
                "than it declares. The figures allow for that; correct its plugin's `latency`."
            )
        if result.mutes:
            found.append(f"{result.name} mutes the talker, so it is ranked after the others.")
    return found


def figure_keys(results: Sequence[Result]) -> list[str]:
    present = {key for result in results for key in result.scores}
    return [key for key in FIGURES if key in present]


def ranking_table(results: Sequence[Result]) -> tuple[list[str], list[list[str]]]:
    """The header and the rows. The figure that ranks comes first, with its margin."""
    first, *others = keys = figure_keys(results) or [RANKED_BY[0]]
    header, rows = ["chain", *(FIGURES[key].heading for key in keys)], []
    for rank, result in enumerate(results, 1):
        scores, found = result.scores, result.estimates.get(first)
        margin = f" ± {found.margin:{FIGURES[first].form}}" if found and found.margin else ""
        figures = shown(scores, first) + margin, *(shown(scores, key) for key in others)
        rows.append([f"{rank}. {result.name}", *figures])
    return header, rows


def chain_rows(results: Sequence[Result]) -> list[dict[str, Any]]:
    """For JSON and CSV."""
    keys, rows, wins = figure_keys(results), [], has_winner(results)
    targets = _targets(results)
    for rank, result in enumerate(results, 1):
        scores, behind = result.scores, lead(results[0], result)
        row: dict[str, Any] = {"rank": rank, "name": result.name}
        row |= {key: scores.get(key) for key in keys} | {"error": result.error or None}
        row |= {target: result.candidate.parameters.get(target) for target in targets}
        row |= {"calls": len(result.calls), "winner": wins and rank == 1, "mutes": result.mutes}
        row["behind"], row[f"behind{MARGIN}"] = map(_rounded, behind or (None, None))
        if len(results[0].calls) > 1:
            margins = {key: one.margin for key, one in result.estimates.items()}
            row |= {key + MARGIN: _rounded(margins.get(key)) for key in keys}
        rows.append(row)
    return rows


def call_rows(results: Sequence[Result], names: Sequence[str]) -> list[dict[str, Any]]:
    """One for each chain in each call."""
    keys, targets = figure_keys(results), _targets(results)
    return [
        {"name": result.name, "call": names[number]}
        | {target: result.candidate.parameters.get(target) for target in targets}
        | {key: scores.get(key) for key in keys}
        for result in results
        for number, scores in sorted(result.calls.items())
    ]


def _targets(results: Sequence[Result]) -> list[str]:
    return sorted({target for result in results for target in result.candidate.parameters})


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(value, DECIMALS)
