"""How loud each other person is on a track, before and after."""

from array import array
from math import inf
from typing import NamedTuple

import numpy as np

from aecfx.engine.offline.audit.judging import (
    ACTIVE_SHARE,
    LOUD_QUANTILE,
    LOUD_SHARE,
    OVER_NOISE,
    QUIET_QUANTILE,
    Judge,
)
from aecfx.engine.offline.audit.readings import Log, Readings
from aecfx.engine.offline.cleaning import Block
from aecfx.engine.sanitising import energy_of, usable_copy

OWN_SHARE = 0.1  # of the microphone: so much is left of a sound that is no bleed
LEAST_OVER_NOISE = 4.0
SPARE_S = 1.0


class Bleed(NamedTuple):
    """The track's level while only one other person talks."""

    before_dbfs: float
    after_dbfs: float


class BleedMeter:
    def __init__(self, rate_hz: int, delay_frames: int, others: int) -> None:
        self._log, self._others, self._powers = Log(rate_hz, delay_frames), others, array("d")

    def add(self, block: Block) -> None:
        self._log.add(block)
        for other in usable_copy(block.reference)[: self._others]:
            self._powers.append(energy_of(other[None]) / len(other))

    def readings(self) -> Readings:
        return self._log.readings()

    def bleeds(self) -> list[Bleed | None]:
        """For each of the others, or None if that one never talks alone."""
        readings = self.readings()
        if not (self._others and readings.mic.any()):
            return [None] * self._others
        powers = np.reshape(self._powers, (-1, self._others)).T
        loud = [np.quantile(one[one > 0], LOUD_QUANTILE) if one.any() else np.inf for one in powers]
        shares = powers / np.array(loud)[:, None]
        is_alone = Judge(readings, np.ones(len(readings.mic), bool)).far_end_alone()
        is_alone &= np.count_nonzero(shares > ACTIVE_SHARE, axis=0) == 1
        return [
            Bleed(*(_dbfs(power[alone].mean()) for power in (readings.mic, readings.clean)))
            if (alone := is_alone & (share > LOUD_SHARE)).any()
            else None
            for share in shares
        ]


def sounding_from_s(readings: Readings) -> float:
    """When a cleaned track first has a sound of its own, with time to spare; or infinity."""
    mic, clean = readings.mic, readings.clean
    if not mic.any():
        return inf
    noise, loud = np.quantile(mic[mic > 0], [QUIET_QUANTILE, LOUD_QUANTILE])
    least = max(min(OVER_NOISE * noise, LOUD_SHARE * loud), LEAST_OVER_NOISE * noise)
    is_own = (clean > OWN_SHARE * mic) & (clean > least)
    lasting = np.flatnonzero(is_own[1:] & is_own[:-1])
    return float(readings.end_s[lasting[0]] - SPARE_S) if len(lasting) else inf


def _dbfs(power: float) -> float:
    return float(10 * np.log10(power + 1e-15))
