"""What a PulseAudio or pipewire-pulse server has, kept up to date by its events."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from threading import Event
from typing import Any

from aecfx.core.processor import Setup
from aecfx.errors import RunError
from aecfx.live.backends.pulse import virtual
from aecfx.live.device import Endpoint, Kind
from aecfx.live.port import Desktop
from aecfx.live.roles import FAR, OUTPUT
from aecfx.live.thread_group import ThreadGroup

RETRY_S, ANSWER_S = 0.25, 3.0


@dataclass(frozen=True, kw_only=True)
class ServedDevice(Endpoint):
    is_on_pipewire: bool
    pipe: Path | None  # that feeds it


def devices() -> list[Endpoint] | None:
    """None where there is no server."""
    answers, threads = list[Desktop](), ThreadGroup()

    def ask() -> None:
        if pulse := connect():
            with pulse:
                answers.append(look(pulse))

    (asking := threads.spawn(ask)).join(ANSWER_S)
    if asking.is_alive() or threads.failure:
        raise RunError("The sound server does not answer. Restart PulseAudio or PipeWire.")
    return [*answers[0].devices] if answers else None


def connect(name: str = "aecfx") -> Any:
    """None where there is no server, or no libpulse."""
    try:
        import pulsectl
    except (ImportError, OSError):
        return None
    pulse = pulsectl.Pulse(name, connect=False)
    try:
        pulse.connect()  # with a timeout, pulsectl always waits until it is over
    except pulsectl.PulseError:
        return pulse.close()
    return pulse


def look(pulse: Any, pipe: Path | None = None) -> Desktop:
    facts, sources, sinks = pulse.server_info(), pulse.source_list(), pulse.sink_list()
    defaults = {
        "input": os.environ.get("PULSE_SOURCE") or facts.default_source_name,
        "output": os.environ.get("PULSE_SINK") or facts.default_sink_name,
    }
    under = {one.name: one.proplist.get("device.master_device") for one in [*sources, *sinks]}
    under |= {one.name: one.monitor_of_sink_name for one in sources if one.monitor_of_sink_name}
    found: list[Endpoint] = []
    for one in [*sources, *sinks]:
        kind: Kind = "input" if one in sources else "output"
        root = one.name
        for _ in under:  # bounded, in case the masters form a circle
            root = under.get(root) or root
        device = ServedDevice(
            number=len(found),
            kind=kind,
            name=one.name,
            description=one.description,
            channels=one.channel_count,
            rate_hz=one.sample_spec.rate,
            default=one.name == defaults[kind],
            system="PulseAudio",
            root=root,
            is_copy=root != one.name,
            is_monitor=".monitor" in one.name,
            is_ours=root in virtual.OWN,
            is_pluggable=one.proplist.get("device.bus") in ("usb", "bluetooth"),
            positions=tuple(one.channel_list),
            is_on_pipewire=virtual.is_pipewire(facts),
            pipe=pipe if one.name == virtual.MICROPHONE else None,
        )
        found.append(device)
    roles = {
        f"{virtual.SPEAKER}.monitor": FAR,
        virtual.MICROPHONE if pipe else virtual.FEED: OUTPUT,
    }
    mics = {one.index for one in sources if one.name == virtual.MICROPHONE}
    speakers = {one.index for one in sinks if one.name == virtual.SPEAKER}
    return Desktop(
        found,
        {roles[one.name]: one for one in found if one.name in roles},
        any(one.source in mics and not one.corked for one in pulse.source_output_list()),
        any(one.sink in speakers and not one.corked for one in pulse.sink_input_list()),
    )


@contextmanager
def _server_may_fail(pulse: Any) -> Iterator[None]:
    """If the server goes between two calls, pulsectl raises a private class of error."""
    from pulsectl import PulseError

    try:
        yield
    except Exception as error:
        if pulse.connected and not isinstance(error, PulseError):
            raise


class ServerWatch:
    """It publishes None while there is no server. With a setup, it keeps the virtual devices."""

    def __init__(
        self, virtual_setup: Setup | None, publish: Callable[[Desktop | None], None]
    ) -> None:
        self._setup, self._publish = virtual_setup, publish
        self._is_stale, self._has_served = True, False

    def run(self, ended: Event) -> None:
        while not ended.is_set():
            if pulse := connect(virtual.CLIENT if self._setup else "aecfx"):
                with pulse, _server_may_fail(pulse):
                    self._follow(pulse, ended)
            if not self._has_served:
                raise RunError("The sound server refused aecfx, or its devices. See its log.")
            self._publish(None)
            ended.wait(RETRY_S)

    def _follow(self, pulse: Any, ended: Event) -> None:
        def note(_: object) -> None:
            self._is_stale = True
            pulse.event_listen_stop()

        pulse.event_callback_set(note)
        pulse.event_mask_set("server", "sink", "source", "sink_input", "source_output")
        if self._setup and not self._has_served:
            virtual.claim(pulse)
        self._is_stale, pipe = True, None
        while not ended.is_set():
            if self._is_stale or (pipe and not pipe.is_fifo()):
                self._is_stale = False
                pipe = virtual.provide(pulse, self._setup) if self._setup else None
                self._publish(look(pulse, pipe))
                self._has_served = True
            else:
                pulse.event_listen(RETRY_S)
        if self._setup:
            virtual.remove(pulse)
