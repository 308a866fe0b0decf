"""Whether a plugin class can stand in a chain, and on which side."""

from aecfx._util.wording import quoted
from aecfx.core.limits import MAX_RATE_HZ, MIN_RATE_HZ
from aecfx.core.plugin import INTERFACE_VERSION, CapturePlugin, Decorrelator, Plugin
from aecfx.errors import ParameterError


def check_kind(kind: type[Plugin]) -> None:
    if not isinstance(getattr(kind, "name", None), str):
        raise ParameterError(f'{kind.__name__} has no name. Add `name = "my-plugin"` to the class.')
    if kind.interface not in range(1, INTERFACE_VERSION + 1):
        raise ParameterError(
            f"{quoted(kind.name)} was written for version {quoted(kind.interface)} of the plugin "
            f"interface, and this aecfx has version {INTERFACE_VERSION}. Upgrade aecfx."
        )
    rates_hz, valid = kind.rates_hz, range(MIN_RATE_HZ, MAX_RATE_HZ + 1)
    if not (
        isinstance(rates_hz, tuple) and all(type(hz) is int and hz in valid for hz in rates_hz)
    ):
        raise ParameterError(
            f"{kind.name} has `rates_hz = {quoted(rates_hz)}`. Give a tuple of whole numbers from "
            f"{MIN_RATE_HZ} to {MAX_RATE_HZ}, such as (16_000,)."
        )
    if rates_hz and issubclass(kind, CapturePlugin) and kind.aligns:
        raise ParameterError(
            f"{kind.name} aligns the reference, which it must do at the stream's own rate. "
            "Take out its `rates_hz`."
        )
    files = kind.external_files
    if not isinstance(files, tuple) or set(files) - set(kind.model_fields):
        raise ParameterError(
            f"{kind.name} has `external_files = {quoted(files)}`. Give a tuple of the names of "
            'its parameters, such as ("model",).'
        )


def fits(kind: type[Plugin], side: str) -> bool:
    return not issubclass(kind, CapturePlugin if side == "playback" else Decorrelator)


def check_side(kind: type[Plugin], side: str) -> None:
    if fits(kind, side):
        return
    if side == "playback":
        raise ParameterError(
            f"{kind.name} works on the microphones and their reference, so it cannot stand on "
            "the playback side. Move it to `capture`."
        )
    raise ParameterError(
        f"{kind.name} is a decorrelator, which helps only if its output goes through the "
        "room, so it cannot stand on the capture side. Move it to `playback`."
    )
