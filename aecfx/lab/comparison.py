"""Several chains in the same scenes, ranked."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from aecfx.chain import Chain, override
from aecfx.core.plugin import Canceller, Effect, Plugin, walk
from aecfx.errors import AecfxError, ParameterError
from aecfx.host.registry import create
from aecfx.lab.scene import Scene
from aecfx.lab.scores import FIGURES, Scores, mean_scores, score, shown
from aecfx.lab.trial import Probe, Trial, simulate

NO_DECORRELATOR = "none"
KEPT_TRIALS = 6  # as many curves as can be told apart; the others keep only their figures


@dataclass
class Result:
    name: str
    chain: Chain
    scores: Scores = field(default_factory=dict)
    trial: Trial | None = None
    error: str = ""


def grid(
    base: Chain, decorrelators: Sequence[str], cancellers: Sequence[str]
) -> Iterator[tuple[str, Chain]]:
    """`base` with each decorrelator as its playback side, and each canceller for its own."""
    playbacks: list[tuple[Plugin, ...]] = [
        () if name == NO_DECORRELATOR else (_created(name, Effect, "decorrelator"),)
        for name in decorrelators
    ]
    captures = [_with(_created(name, Canceller, "canceller"), base.capture) for name in cancellers]
    for playback in playbacks or [base.playback]:
        for capture in captures or [base.capture]:
            left = ", ".join(plugin.name for plugin in playback) or NO_DECORRELATOR
            right = [plugin.name for plugin in capture if isinstance(plugin, Canceller)]
            yield " + ".join([left, *right]), Chain(playback, capture)


def with_settings(
    chains: Sequence[tuple[str, Chain]], settings: Sequence[str]
) -> list[tuple[str, Chain]]:
    """Apply each `plugin.parameter=value` to the chains that have the plugin."""
    every = tuple(plugin for _, chain in chains for plugin in chain.playback + chain.capture)

    def has(plugins: tuple[Plugin, ...], setting: str) -> bool:
        return any(setting.casefold().startswith(f"{p.name}.".casefold()) for p in walk(plugins))

    changed = []
    for name, chain in chains:
        own = chain.playback + chain.capture
        # A setting that fits no chain goes to the first, which refuses it with the reason.
        fitting = [s for s in settings if has(own, s) or not has(every, s)]
        changed.append((name, override(chain, fitting)))
    return changed


def measure(
    chain: Chain, scenes: Sequence[Scene], probe: Probe | None = None
) -> tuple[Scores, Trial]:
    """The mean figures of all scenes, and the trial of the first."""
    first = simulate(chain, scenes[0], probe=probe)
    others = (score(simulate(chain, scene, probe=probe)) for scene in scenes[1:])
    return mean_scores([score(first), *others]), first


def compare(chains: Iterable[tuple[str, Chain]], *scenes: Scene) -> list[Result]:
    """Best first. A chain that fails comes last, with its error."""
    results: list[Result] = []
    for name, chain in chains:
        try:
            result = Result(name, chain, *measure(chain, scenes))
        except AecfxError as error:
            result = Result(name, chain, error=str(error))
        results.append(result)
        results.sort(key=lambda result: -result.scores.get("mean_erle_db", -float("inf")))
        results[KEPT_TRIALS:] = [replace(result, trial=None) for result in results[KEPT_TRIALS:]]
    return results


def figure_keys(results: Sequence[Result]) -> list[str]:
    return [key for key in FIGURES if any(key in result.scores for result in results)]


def ranking_table(results: Sequence[Result]) -> tuple[list[str], list[list[str]]]:
    """The header and the rows."""
    keys = figure_keys(results)
    rows = [
        [f"{rank}. {result.name}", *(shown(result.scores, key) for key in keys)]
        for rank, result in enumerate(results, 1)
    ]
    return ["chain", *(FIGURES[key].heading for key in keys)], rows


def _created(name: str, kind: type, role: str) -> Plugin:
    plugin = create(name)
    if not isinstance(plugin, kind):
        raise ParameterError(f"{name} is not a {role}. `aecfx plugins` shows each plugin's kind.")
    return plugin


def _with(canceller: Plugin, capture: tuple[Plugin, ...]) -> tuple[Plugin, ...]:
    if not any(isinstance(plugin, Canceller) for plugin in capture):
        raise ParameterError("The base preset has no canceller to replace. Choose one that has.")
    return tuple(canceller if isinstance(plugin, Canceller) else plugin for plugin in capture)
