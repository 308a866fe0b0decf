"""Tracks that hear each other, each cleaned of the others and put on the first one's clock."""

from aecfx.engine.offline.debleeding.rounds import Debleeding, check_people
from aecfx.engine.offline.debleeding.summary import notices_of
from aecfx.engine.offline.debleeding.voices import Voice

__all__ = ["Debleeding", "Voice", "check_people", "notices_of"]
