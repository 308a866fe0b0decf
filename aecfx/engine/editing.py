"""Other values for the stages that a label or a plugin's name picks."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from aecfx._util.wording import nearest, quoted
from aecfx.core.plugin import Plugin, walk
from aecfx.core.stage import label_of, marked
from aecfx.engine.containers import Container
from aecfx.errors import ParameterError

Plugins = tuple[Plugin, ...]
Sides = tuple[Plugins, Plugins]  # playback and capture


def names_in(plugins: Iterable[Plugin]) -> list[str]:
    every = list(walk(plugins))
    return [*filter(None, map(label_of, every)), *(plugin.name for plugin in every)]


def check_labels(plugins: Iterable[Plugin]) -> None:
    labels = Counter(label.casefold() for label in map(label_of, walk(plugins)) if label)
    for label, count in labels.items():
        if count > 1:
            raise ParameterError(f"{count} stages have the label {quoted(label)}. Rename one.")


def split_target(target: str) -> tuple[str, str]:
    stage, _, parameter = target.strip().rpartition(".") if isinstance(target, str) else ("",) * 3
    if not (stage and parameter):
        raise ParameterError(
            f"{quoted(target)} names no parameter. Write STAGE.PARAMETER, such as kalman.tail_ms."
        )
    return stage, parameter


def with_values(sides: Sides, values: Mapping[str, Any]) -> Sides:
    """The keys are STAGE.PARAMETER. A stage's values are checked together."""
    by_stage: dict[str, dict[str, Any]] = {}
    for target, value in values.items():
        stage, parameter = split_target(target)
        by_stage.setdefault(_known(sides, stage), {})[parameter] = value
    for stage, own in by_stage.items():
        sides = _edited(sides, stage, lambda plugin, own=own: plugin._with_values(own))  # type: ignore[misc]
    return sides


def with_bypass(sides: Sides, stage: str, bypass: bool) -> Sides:
    return _edited(sides, _known(sides, stage), lambda one: marked(one, label_of(one), bypass))


def _known(sides: Sides, stage: str) -> str:
    names = names_in(sides[0] + sides[1])
    if not isinstance(stage, str) or stage.casefold() not in map(str.casefold, names):
        raise ParameterError(
            f"{quoted(stage)} names none of the preset's plugins or labels. {nearest(stage, names)}"
        )
    return stage.casefold()


def _edited(sides: Sides, name: str, edit: Callable[[Plugin], Plugin]) -> Sides:
    """The stage with that label, or else every plugin of that name, nested ones included."""
    is_label = any((label_of(one) or "").casefold() == name for one in walk(sides[0] + sides[1]))

    def is_meant(plugin: Plugin) -> bool:
        return (label_of(plugin) or "" if is_label else plugin.name).casefold() == name

    def rewrite(plugins: Plugins) -> Plugins:
        inside = (one._rewritten(rewrite) if isinstance(one, Container) else one for one in plugins)
        return tuple(edit(one) if is_meant(one) else one for one in inside)

    return rewrite(sides[0]), rewrite(sides[1])
