"""Finished recordings through the engine, in constant memory, with the latency taken out."""

from aecfx.offline.cancellation import Cancellation
from aecfx.offline.rendering import rendered
from aecfx.offline.tape import joined

__all__ = ["Cancellation", "joined", "rendered"]
