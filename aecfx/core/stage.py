"""A plugin's place in a chain: its label, and whether it is bypassed."""

from dataclasses import dataclass
from typing import Any, Self

from aecfx._util.wording import quoted
from aecfx.core.parameters import invalid
from aecfx.core.plugin import Mark, Plugin

LONGEST_LABEL = 64


@dataclass(frozen=True)
class Stage:
    """Stands in a chain wherever a plugin can: `Stage(pedalboard.Gain(), label="trim")`.

    The chain then holds the plugin alone, which remembers both. `Stage.of` reads them back.
    """

    plugin: Any
    label: str | None = None
    bypass: bool = False

    def __post_init__(self) -> None:
        label = self.label
        if label is not None and not (
            isinstance(label, str)
            and 0 < len(label) <= LONGEST_LABEL
            and label.isprintable()
            and label == label.strip()
            and "=" not in label
        ):
            cure = f"Use 1 to {LONGEST_LABEL} characters, with no '=' and no space at either end."
            raise invalid("stage", "label", f"{quoted(label)} cannot be a label. {cure}")
        if not isinstance(self.bypass, bool):
            problem = f"{quoted(self.bypass)} is not a truth value. Use true or false."
            raise invalid("stage", "bypass", problem)

    @classmethod
    def of(cls, plugin: Plugin) -> Self:
        return cls(plugin._marked(Mark()), *plugin._aecfx_mark)


def marked(plugin: Plugin, label: str | None, bypass: bool) -> Plugin:
    checked = Stage(plugin, label, bypass)
    return plugin._marked(Mark(checked.label, checked.bypass))


def label_of(plugin: Plugin) -> str | None:
    return plugin._aecfx_mark.label


def is_bypassed(plugin: Plugin) -> bool:
    return plugin._aecfx_mark.bypass


def title_of(plugin: Plugin) -> str:
    return label_of(plugin) or plugin.name
