"""The devices that there are, and the one that an option means."""

from collections.abc import Sequence

from aecfx.errors import ParameterError
from aecfx.live import backends
from aecfx.live.device import Device, Endpoint, Kind
from aecfx.live.roles import MIC, REFERENCE, kind_of


def devices() -> list[Device]:
    """Every input and output: the sound server's first, then those that PortAudio finds."""
    *_, every = backends.listings()
    return [device.public() for device in every]


def matching(known: Sequence[Endpoint], role: str, wanted: int | str | None) -> list[Endpoint]:
    """The devices with that number, that name or that part of a name; the default for None.

    A reference may also be named by its output, or as `default`.
    """
    found = _named(known, kind_of(role), wanted)
    if role == REFERENCE and not any(one.is_monitor for one in found):
        outputs = _named(known, "output", None if wanted == "default" else wanted)
        roots = {one.root for one in outputs}
        last = {one.root: one for one in known if one.is_monitor and one.root in roots}
        monitors = [*last.values()]  # a loopback is listed after a sound card's own mix
        found = (monitors or found) if wanted == "default" else (found or monitors)
    if role in (MIC, REFERENCE):
        found = [one for one in found if one.is_monitor == (role == REFERENCE)] or found
    return [one for one in found if one.is_preferred] or found


def choose(known: Sequence[Endpoint], role: str, wanted: int | str | None) -> Endpoint:
    if len(matches := matching(known, role, wanted)) == 1:
        return matches[0]
    kind = kind_of(role)
    if not (choices := matches or [one for one in known if one.kind == kind and one.is_preferred]):
        raise ParameterError(f"There is no audio {kind} for the {role}. Connect one.")
    problem = f"{wanted!r} matches {'several' if matches else 'none'} of the {kind}s"
    problem = f"The default {kind} does not exist" if wanted is None else problem
    listing = "; ".join(f"{d.number} {d.name} ({d.description or d.system})" for d in choices)
    raise ParameterError(f"{problem}. Choose the {role} by number or name from: {listing}.")


def _named(known: Sequence[Endpoint], kind: Kind, wanted: int | str | None) -> list[Endpoint]:
    choices, text = [device for device in known if device.kind == kind], str(wanted).casefold()
    if wanted is None:
        return [device for device in choices if device.default]
    if text.isdecimal():
        return [device for device in choices if str(device.number) == text]
    whole = [device for device in choices if text in _names(device)]
    return whole or [device for device in choices if any(text in name for name in _names(device))]


def _names(device: Device) -> tuple[str, str]:
    return device.name.casefold(), device.description.casefold()
