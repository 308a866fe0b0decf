"""The devices that there are, and the one that an option means."""

from collections.abc import Sequence

from aecfx.errors import AecfxError, ParameterError, RunError
from aecfx.live import portaudio, server
from aecfx.live.device import Device, Kind
from aecfx.live.thread_group import ThreadGroup

ANSWER_S = 3.0


def devices() -> list[Device]:
    """Every input and output: the sound server's first, then those that PortAudio finds."""
    return with_portaudio(of_server())


def of_server() -> list[Device] | None:
    """None where there is no server."""
    answers, threads = list[list[Device]](), ThreadGroup()

    def ask() -> None:
        if pulse := server.connect():
            with pulse:
                answers.append(server.look(pulse).devices)

    (asking := threads.spawn(ask)).join(ANSWER_S)
    if asking.is_alive() or threads.failure:
        raise RunError("The sound server does not answer. Restart PulseAudio or PipeWire.")
    return answers[0] if answers else None


def with_portaudio(served: list[Device] | None) -> list[Device]:
    known = list(served or [])
    try:
        for row in portaudio.listed(beside_server=served is not None):
            known.append(Device(len(known), *row))
    except AecfxError:
        if served is None:
            raise
    return known


def matching(known: Sequence[Device], kind: Kind, wanted: int | str | None) -> list[Device]:
    """The devices with that number, that name or that part of a name; the default for None."""
    choices, text = [device for device in known if device.kind == kind], str(wanted).casefold()
    if wanted is None:
        return [device for device in choices if device.default]
    if text.isdecimal():
        return [device for device in choices if str(device.number) == text]
    whole = [device for device in choices if text in _names(device)]
    return whole or [device for device in choices if any(text in name for name in _names(device))]


def choose(known: Sequence[Device], kind: Kind, wanted: int | str | None, role: str) -> Device:
    if len(matches := matching(known, kind, wanted)) == 1:
        return matches[0]
    if not (choices := matches or [device for device in known if device.kind == kind]):
        raise ParameterError(f"There is no audio {kind} for the {role}. Connect one.")
    problem = f"{wanted!r} matches {'several' if matches else 'none'} of the {kind}s"
    problem = f"The default {kind} does not exist" if wanted is None else problem
    listing = "; ".join(f"{d.number} {d.name} ({d.description or d.system})" for d in choices)
    raise ParameterError(f"{problem}. Choose the {role} by number or name from: {listing}.")


def _names(device: Device) -> tuple[str, str]:
    return device.name.casefold(), device.description.casefold()
