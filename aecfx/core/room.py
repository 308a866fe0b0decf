"""What a canceller has learned, as a value."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from aecfx.core import limits, room_file
from aecfx.errors import ParameterError

LONGEST_S = 20  # of any time in a room


@dataclass(frozen=True, eq=False)
class Room:
    """The echo paths, their delay and how sure they are. It holds no plugin's private state.

    paths: (mics, speakers, taps), without their leading zeros. Unknown paths have no taps.
    start_frames: from the reference to the paths' first tap.
    delay_frames: from the reference to the echo's strongest arrival, if that is known.
    covariance: of the error of the paths' frequency responses, from 0 Hz to half of the rate in
        equal steps, as (mics, speakers, speakers, frequencies). It shows which mixes of
        loudspeakers are unknown. A canceller's `path_covariance()` gives it.
    """

    rate_hz: int
    paths: NDArray[np.float32]
    start_frames: int = 0
    delay_frames: float | None = None
    covariance: NDArray[np.complex64] | None = None

    def save(self, path: room_file.AnyPath) -> None:
        """A file at `path` is replaced, atomically."""
        room_file.write(path, vars(self))

    @classmethod
    def load(cls, path: room_file.AnyPath) -> Self:
        fields = room_file.read(path)
        try:
            room = cls(**{name: x if np.ndim(x) else x.item() for name, x in fields.items()})
            check(room)
        except (TypeError, ValueError, AttributeError):
            raise room_file.damaged(path) from None
        return room

    def taps(self, count: int) -> NDArray[np.float32]:
        """The impulse responses, counted from the reference: (mics, speakers, count)."""
        taps = np.zeros((*self.paths.shape[:2], count), np.float32)
        first = max(self.start_frames, 0)
        known = self.paths[..., first - self.start_frames : max(count - self.start_frames, 0)]
        taps[..., first : first + known.shape[2]] = known
        return taps

    def earlier(self, frames: int) -> Self:
        """The same room behind a stage that holds the reference back by so much."""
        delay_frames = None if self.delay_frames is None else self.delay_frames - frames
        return replace(self, start_frames=self.start_frames - frames, delay_frames=delay_frames)


def check(room: Room) -> None:
    """It is about to reach kernels that check nothing."""
    if not isinstance(room, Room):
        raise ParameterError("`room` takes an aecfx.Room, from `stream.room()` or `Room.load`.")
    most, paths = LONGEST_S * limits.checked_rate_hz(room.rate_hz), room.paths
    covariance = room.covariance
    is_sound = (
        isinstance(paths, np.ndarray)
        and (paths.ndim, paths.dtype.kind) == (3, "f")
        and np.isfinite(paths).all()
        and isinstance(room.start_frames, int | np.integer)
        and all(abs(x) <= most for x in (room.start_frames, room.delay_frames or 0, paths.shape[2]))
    ) and (
        covariance is None
        or (
            covariance.shape[:-1] == (*paths.shape[:2], paths.shape[1])
            and covariance.size > 0
            and np.isfinite(covariance).all()
        )
    )
    if not is_sound:
        raise ParameterError("This room's arrays or times are out of shape. Start without it.")
