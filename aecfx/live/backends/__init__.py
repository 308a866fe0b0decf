"""The libraries that reach devices. Each has a folder, and the rest of `live` knows none."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from aecfx.errors import AecfxError, ParameterError
from aecfx.live.backends.portaudio import listing
from aecfx.live.backends.pulse import server
from aecfx.live.device import Endpoint
from aecfx.live.plan import Plan
from aecfx.live.port import Backend, Bell


def has_server() -> bool:
    return server.devices() is not None


def listings(for_virtual: bool = False) -> Iterator[list[Endpoint]]:
    """A sound server's devices, and then every device: PortAudio is slow to start."""
    if (served := server.devices()) is not None:
        yield served
    elif for_virtual:
        raise ParameterError(
            "--virtual needs a PulseAudio or PipeWire sound server, and none answers. Start it "
            "(and install libpulse0), or use virtual cables with --far-device and --output-device."
        )
    try:
        every = [*(served or []), *listing.devices(beside_server=served is not None)]
    except AecfxError:
        if served is None:
            raise
    else:
        yield [replace(device, number=number) for number, device in enumerate(every)]


def backend_for(plan: Plan, chosen: Mapping[str, Endpoint]) -> Backend:
    # Listing the devices does not need numba, which these do.
    from aecfx.live.backends.portaudio.backend import PortAudio
    from aecfx.live.backends.pulse.backend import Pulse

    unserved = [one for one in chosen.values() if not isinstance(one, server.ServedDevice)]
    if plan.is_virtual or len(unserved) < len(chosen):
        return Pulse(plan, lambda bell: PortAudio(plan, unserved, bell))
    return PortAudio(plan, unserved, Bell())
