"""When an echo may be on its way that nothing can predict, all sound is taken for echo.

That is so before the first echo has been found, and just after a canceller has lost a path that
it knew. Someone who was already talking is not cut off.
"""

from aecfx.dsp.jit import lean_kernel
from aecfx.dsp.scalars import Scalars
from aecfx_plugins.suppressor.far_end import FarEnd, is_untested

SETTLED_HOPS = 100.0  # of convergence, for its loss to be news
UPSET_HOPS = 80.0  # time for the aligner to find a new delay
AFTER_MOVE_HOPS = 25.0  # once it has, or the canceller is back on course
TALKING_HOPS = 6.0  # in the last half second; fewer may be the lost echo itself
TALK_KEPT = 0.98  # a hop


def new_vigil() -> Scalars:
    return Scalars(converged_hops=0.0, upset_hops=0.0, talk_hops=0.0)


@lean_kernel
def is_blind(
    vigil: Scalars, far: FarEnd, near: Scalars, found: bool, converged: bool, realigned: bool
) -> bool:
    vigil.upset_hops = max(vigil.upset_hops - 1, 0.0)
    vigil.talk_hops = TALK_KEPT * vigil.talk_hops + (1.0 if near.quiet_hops == 0 else 1e-6)
    if not converged and vigil.converged_hops > SETTLED_HOPS and vigil.talk_hops < TALKING_HOPS:
        vigil.upset_hops, near.hold_hops = UPSET_HOPS, 0.0
    if vigil.upset_hops > 0 and (realigned or (converged and vigil.converged_hops == 0)):
        vigil.upset_hops = AFTER_MOVE_HOPS
    vigil.converged_hops = vigil.converged_hops + 1 if converged else 0.0
    return vigil.upset_hops > 0 or (not found and near.hold_hops == 0 and is_untested(far))
