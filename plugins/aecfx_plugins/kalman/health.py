"""Whether the filter's estimate is worth subtracting, judged by the energy that it removes."""

from aecfx.dsp.jit import inline
from aecfx.dsp.scalars import Scalars

FAST_KEPT = 0.8  # a hop: 50 ms
SLOW_KEPT = 0.99  # 1 s
# Benefit: a true estimate removes its own energy, 1; an unrelated one adds it, −1.
USELESS_BENEFIT, USEFUL_BENEFIT = -0.4, 0.15  # the estimate fades in between these
LEARNED_BENEFIT, LEARNED_HOPS = 0.3, 10.0  # to be worth keeping when the delay is found
HARMFUL_RISE = 4.0  # error over microphone: the echo has gone
GOOD_ERLE = 10.0  # as a ratio of powers
AUDIBLE_SHARE = 0.2  # of the microphone's energy, for the estimate to be judged at all
FADE_STEP = 0.5  # a hop
TINY = 1e-18


def new_health() -> Scalars:
    return Scalars(
        mic=TINY,
        error=TINY,
        echo=TINY,
        benefit=0.0,
        weight=TINY,
        fade=0.0,
        good=False,
        lost=False,
        converged=False,
    )


def has_learned(health: Scalars) -> bool:
    return health.benefit > LEARNED_BENEFIT * health.weight and health.weight > LEARNED_HOPS


@inline
def judge(health: Scalars, mic: float, error: float, echo: float) -> None:
    """Take one hop's energies, and set `fade`: the share of the estimate to subtract."""
    health.mic = FAST_KEPT * health.mic + mic + TINY
    health.error = FAST_KEPT * health.error + error + TINY
    health.echo = FAST_KEPT * health.echo + echo + TINY
    # Each hop counts by the estimate's share of it, so a loud talker does not drown the record.
    share = health.echo / (health.mic + health.echo)
    benefit = (health.mic - health.error) / health.echo
    kept = 1 - (1 - SLOW_KEPT) * share
    health.benefit = kept * health.benefit + share * max(benefit, -1.0)
    health.weight = kept * health.weight + share

    health.good = health.mic > GOOD_ERLE * health.error
    health.lost = benefit < 0 and health.echo > AUDIBLE_SHARE * health.mic
    health.converged = health.good or (health.converged and not health.lost)
    mean_benefit = health.benefit / (health.weight + TINY)
    useful = (mean_benefit - USELESS_BENEFIT) / (USEFUL_BENEFIT - USELESS_BENEFIT)
    harmless = health.error < HARMFUL_RISE * health.mic
    wanted = 1.0 if health.good else min(max(useful, 0.0), 1.0) * harmless
    health.fade += min(max(wanted - health.fade, -FADE_STEP), FADE_STEP)
