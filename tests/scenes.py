"""Small seeded scenes for the default canceller."""

import aecfx
from aecfx import lab

RATE_HZ = 16_000


def call(seconds=8, change_s=None, *, speakers=2, mics=1, rate_hz=RATE_HZ, **conditions):
    """A level-panned far end in a small room, 40 ms away; another talker from `change_s`."""
    turns = [lab.speech(0, change_s or seconds, rate_hz)]
    if change_s:
        turns.append(lab.speech(1, seconds - change_s, rate_hz))
    conditions.setdefault("paths", room(speakers, mics, rate_hz))
    conditions.setdefault("delay_ms", 40)
    return lab.Scene(lab.panned(turns, speakers), rate_hz=rate_hz, **conditions)


def room(speakers=2, mics=1, rate_hz=RATE_HZ, **options):
    return lab.synthetic_room(speakers, mics, rate_hz, **options)


def talker(seconds=8):
    return lab.speech(2, seconds)


def run(preset, scene, **options):
    """The capture side alone, as on a recording."""
    return lab.simulate(aecfx.Chain(capture=aecfx.load(preset).capture), scene, **options)


def stats_between(trial, start_s, end_s):
    return [s for s, at in zip(trial.stats, trial.times_s, strict=True) if start_s < at <= end_s]


def talker_change_db(trial, start_s, end_s=None):
    span = trial.scene.span(start_s, end_s)
    return lab.metrics.level_change_db(trial.recording.near[span], trial.clean[span])
