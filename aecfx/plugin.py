"""Plugins: frozen, validated descriptions that open into processors."""

from abc import abstractmethod
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict, ValidationError

from aecfx.errors import ParameterError
from aecfx.processor import CaptureProcessor, Processor, Setup


class Plugin(BaseModel):
    """A name and a set of parameters. Subclass one of the four kinds below."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, validate_default=True, defer_build=True
    )

    name: ClassVar[str]

    def __init__(self, **parameters: Any) -> None:
        try:
            super().__init__(**parameters)
        except ValidationError as error:
            problem = error.errors()[0]
            place = ".".join(str(part) for part in (self.name, *problem["loc"][:1]))
            raise ParameterError(f"{place}: {problem['msg']}.") from None

    @abstractmethod
    def open(self, setup: Setup) -> Processor | CaptureProcessor:
        """Return fresh state that shares nothing with any other."""

    def state_bytes(self, setup: Setup) -> int:
        """Roughly what `open` allocates, where that can be large."""
        return 0


class Effect(Plugin):
    """Audio in, audio out, on either side."""

    @abstractmethod
    def open(self, setup: Setup) -> Processor: ...


class Decorrelator(Effect):
    """An effect that lowers the coherence between loudspeaker channels."""


class CapturePlugin(Plugin):
    """A stage of the capture side that sees the reference."""

    # Whole signals and files are searched for a start offset if a plugin of the chain aligns.
    aligns: ClassVar[bool] = False

    @abstractmethod
    def open(self, setup: Setup) -> CaptureProcessor: ...


class Canceller(CapturePlugin):
    """A capture plugin that subtracts an estimate of the echo."""
