"""Paths that come from a `Room` are trusted until the first playback has tested them."""

from aecfx_plugins._shared.constants import SPEECH_BINS
from aecfx_plugins._simd import ring
from aecfx_plugins._simd.jit import inline
from aecfx_plugins._simd.lanes import WIDTH, Rows, load, power, real, rows, total
from aecfx_plugins._simd.struct import Struct
from aecfx_plugins.kalman import tuning
from aecfx_plugins.kalman.divergence import DivergenceMonitor
from aecfx_plugins.kalman.path_gain import PathGain


class Probation(Struct):
    def __init__(self, hop: int) -> None:
        self.is_open = False  # until the paths have once been good
        self.hops = 0  # of playback, for which they still count as converged
        self.vain_hops = 0  # in which their estimate was loud, and explained nothing
        self.path_gain = rows(hop + 1)  # the room's, which a silent reference cannot measure


@inline
def begin_trial(probation: Probation, path_gain: PathGain, monitor: DivergenceMonitor) -> None:
    """Also for each louder source, since what came before may have been only its noise."""
    probation.hops, monitor.converged, monitor.fade = tuning.TRIAL_PLAYBACK_HOPS, True, 1.0
    monitor.benefit = monitor.weight = 2 * tuning.LEARNED_HOPS
    ring.copy(probation.path_gain, path_gain.gain)


@inline
def count_hop(probation: Probation, monitor: DivergenceMonitor, is_playing: bool) -> None:
    if monitor.good:
        probation.is_open, probation.hops = False, 0
    elif probation.hops and is_playing:
        probation.hops -= 1
        monitor.converged &= probation.hops > 0


@inline
def has_failed(
    probation: Probation, monitor: DivergenceMonitor, mic: Rows, estimate: Rows, envelope: Rows
) -> bool:
    """A hop counts against the paths if their echo is due, would be heard, and is not there."""
    heard = estimated = due = real(0.0)
    for k in range(0, SPEECH_BINS, WIDTH):
        heard += power(load(mic, k))
        estimated += power(load(estimate, k))
        due += load(envelope, k) * load(probation.path_gain, k)
    if monitor.error < tuning.VAIN_SHARE * monitor.mic:
        probation.vain_hops = max(probation.vain_hops - 1, 0)
    elif total(estimated) > max(tuning.AUDIBLE_SHARE * total(heard), tuning.DUE_SHARE * total(due)):
        probation.vain_hops += 1
    return probation.vain_hops >= tuning.VAIN_HOPS
