"""The options that say where in the files the two sides are."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Choice:
    mic_channels: str | None = None
    ref_channels: str | None = None
    mic_track: int | None = None
    ref_track: int | None = None

    def __bool__(self) -> bool:
        return any(value is not None for value in vars(self).values())
