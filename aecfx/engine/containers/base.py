"""What Mix and BandSplit have in common as descriptions."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

from pydantic import model_validator

from aecfx.core import limits
from aecfx.core.plugin import CapturePlugin, Plugin, state_bytes, walk
from aecfx.core.processor import CaptureProcessor, Processor, Setup
from aecfx.engine.containers.parallel import CaptureParallel, EffectParallel, Router
from aecfx.engine.faults import Fault

NESTED_PLUGIN = {"type": "object", "title": "plugin"}  # in a JSON schema


def entries(plugins: tuple[Plugin, ...]) -> list[dict[str, Any]]:
    """Plugins as a preset holds them."""
    return [
        {
            "plugin": plugin.name,
            **{key: value for key, value in plugin._aecfx_mark._asdict().items() if value},
            "params": plugin.model_dump(mode="json"),
        }
        for plugin in plugins
    ]


Rewrite = Callable[[tuple[Plugin, ...]], tuple[Plugin, ...]]


class Container(Plugin):
    """Stands on whichever side its branches may."""

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        limits.check_plugin_count(len(list(walk([self]))))
        limits.check_nesting(_depth(self))
        return self

    @abstractmethod
    def _rewritten(self, rewrite: Rewrite) -> Self:
        """A copy in which each branch has gone through `rewrite`."""

    @abstractmethod
    def _router(self, setup: Setup) -> Router: ...

    def open(self, setup: Setup) -> Processor | CaptureProcessor:
        return self._open_reporting(setup, [])

    def _open_reporting(self, setup: Setup, faults: list[Fault]) -> Processor | CaptureProcessor:
        needs_reference = any(isinstance(plugin, CapturePlugin) for plugin in walk([self]))
        parallel = CaptureParallel if needs_reference else EffectParallel
        return parallel(self._branches(), self._router(setup), setup, faults)

    def state_bytes(self, setup: Setup) -> int:
        return sum(state_bytes(branch, setup) for branch in self._branches())


def _depth(plugin: Plugin) -> int:
    if not isinstance(plugin, Container):
        return 0
    return 1 + max((_depth(inner) for branch in plugin._branches() for inner in branch), default=0)
