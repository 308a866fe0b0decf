"""What went wrong in a stream, kept as a record until it is shown."""

from collections.abc import Iterable
from traceback import walk_tb
from typing import NamedTuple

from aecfx._util.places import authors_place
from aecfx._util.wording import described
from aecfx.errors import PluginError


class WrongShapeError(ValueError):
    """Of an array that a processor gave."""


class NotFiniteError(ValueError):
    """Likewise."""


class Fault(NamedTuple):
    plugin: str | None  # None if the caller is the cause
    cause: str
    kind: type[Exception] = Exception
    place: str | None = None  # in the plugin's code

    @classmethod
    def of(cls, plugin: str, error: Exception) -> "Fault":
        place = authors_place(walk_tb(error.__traceback__))
        return cls(plugin, described(error), type(error), place)

    def __str__(self) -> str:
        return f"{self.plugin} failed and is bypassed: {self.cause}" if self.plugin else self.cause


class FaultError(PluginError):
    """A fault where bypassing the plugin would hide it."""

    def __init__(self, fault: Fault, what_happened: str = "failed") -> None:
        super().__init__(fault, what_happened)
        self.fault = fault
        self.finding = f"{fault.plugin} {what_happened}: {fault.cause}."

    def __str__(self) -> str:
        return f"{self.finding} Take it out of the chain, or report this to its author."


def raise_first(faults: Iterable[Fault]) -> None:
    """A live stream bypasses a broken plugin; a recording must not be passed off as processed."""
    for fault in faults:
        if fault.plugin:
            raise FaultError(fault)
