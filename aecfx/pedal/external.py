"""VST3 and Audio Unit plugins. Their code is loaded when a stream opens, and not before."""

import base64
from pathlib import Path
from typing import Any

import pedalboard
from pydantic import Field, field_serializer, field_validator

from aecfx.pedal.streaming import PedalEffect

Value = bool | float | str


class _External(PedalEffect):
    channels_at_once = 2
    external_files = ("path",)

    path: Path = Field(description="The plugin's file or bundle.")
    plugin_name: str | None = Field(None, description="Which one, if the file holds several.")
    state: str | None = Field(
        None, repr=False, description="Its `raw_state`: bytes in Python, base64 in a preset."
    )
    parameters: tuple[tuple[str, Value], ...] = Field(
        (),
        description="Values by pedalboard's names for them, set after `state`.",
        json_schema_extra={"type": ["object", "array"]},
    )

    @field_validator("state", mode="before")
    @classmethod
    def _encoded(cls, state: Any) -> Any:
        return base64.b64encode(state).decode() if isinstance(state, bytes) else state

    @field_validator("parameters", mode="before")
    @classmethod
    def _as_pairs(cls, parameters: Any) -> Any:
        return list(parameters.items()) if isinstance(parameters, dict) else parameters

    @field_serializer("parameters")
    def _as_object(self, parameters: tuple[tuple[str, Value], ...]) -> dict[str, Value]:
        return dict(parameters)

    def _native(self) -> Any:
        loader = getattr(pedalboard, type(self).__name__, None)
        if loader is None:
            raise ValueError("pedalboard cannot load this format on this system")
        effect = loader(str(self.path), plugin_name=self.plugin_name)
        if not effect.is_effect:
            raise ValueError("it is an instrument, not an effect")
        if self.state is not None:
            effect.raw_state = base64.b64decode(self.state, validate=True)
        for name, value in self.parameters:
            if name not in effect.parameters:
                raise ValueError(
                    f"it has no parameter {name!r}, only {', '.join(effect.parameters)}"
                )
            setattr(effect, name, value)
        effect.reset()  # only then does pedalboard hold back the plugin's latency
        return effect


class VST3Plugin(_External):
    """A VST3 effect. A preset that names one needs `--allow-external`."""

    name = "pedalboard.VST3Plugin"


class AudioUnitPlugin(_External):
    """An Audio Unit effect (macOS). A preset that names one needs `--allow-external`."""

    name = "pedalboard.AudioUnitPlugin"
