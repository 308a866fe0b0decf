from dataclasses import replace

import numpy as np
import pytest
from classical import every_canceller, noises, room

import aecfx
from aecfx import Chain, lab
from aecfx.lab import metrics
from aecfx_plugins import Align, Suppressor

RATE = 16_000


def tails(canceller, tail_ms):
    return {name: tail_ms for name in type(canceller).model_fields if name.endswith("tail_ms")}


def trial(canceller, scene):
    return lab.simulate(Chain([], [canceller]), scene)


@every_canceller
@pytest.mark.parametrize(
    ("rate", "speakers", "mics"), [(8000, 5, 3), (22_050, 2, 2), (44_100, 1, 1)]
)
def test_it_finds_every_path(canceller, rate, speakers, mics):
    scene = lab.Scene(noises(0.5 + speakers / 2, speakers, rate), room(speakers, mics, rate), rate)
    done = trial(canceller, scene)
    assert done.misalignment_db[-1] < -25
    assert done.erle_db(scene.seconds - 0.25, scene.seconds - 0.05) > 30


@every_canceller
@pytest.mark.parametrize(("reference_gain", "mic_gain"), [(1e-3, 1), (10, 1e-3)])
def test_levels_do_not_matter(canceller, reference_gain, mic_gain):
    scene = lab.Scene(lab.panned([lab.speech(0, 1.5)]), room())
    mic, chain = scene.record().mic, Chain([], [canceller])
    clean = chain.cancel(mic, scene.far, RATE)
    scaled = chain.cancel(mic * mic_gain, scene.far * reference_gain, RATE) / mic_gain
    assert abs(metrics.level_change_db(clean, scaled)) < 0.5


@every_canceller
def test_a_silent_reference_leaves_the_microphone_untouched(canceller):
    mic = lab.speech(0, 0.5)
    clean = Chain([], [canceller]).cancel(mic, np.zeros((2, len(mic)), np.float32), RATE)
    np.testing.assert_array_equal(clean, mic)


@every_canceller
@pytest.mark.parametrize("guard", [True, False])
def test_it_works_after_silence_dc_and_full_scale(canceller, guard):
    square = np.sign(np.sin(np.arange(4000) / 9))
    insults = np.concatenate([np.zeros(4000), np.ones(4000), square, np.zeros(4000)])
    scene = lab.Scene(np.hstack([[insults, insults], noises(3)]), room(), noise_db=-60)
    assert trial(canceller.replace(guard=guard), scene).erle_db(3.5) > 30


@every_canceller
def test_the_guard_holds_the_paths_through_double_talk(canceller):
    far = lab.spaced([lab.speech(0, 5)], room(1, 2, seed=1))
    scene = lab.Scene(far, room(), near=lab.speech(3, 2), near_start_s=3)
    guarded, exact = (trial(canceller.replace(guard=guard), scene) for guard in (True, False))
    assert guarded.erle_db(3) > max(18, exact.erle_db(3) + 10)


@every_canceller
def test_the_guard_lets_a_changed_room_be_learned(canceller):
    scene = lab.Scene(noises(3), room(), path_change=(1.5, room(seed=1)))
    assert trial(canceller, scene).erle_db(2.7, 2.95) > 30


@every_canceller
def test_the_guard_does_not_take_a_new_kind_of_sound_for_a_talker(canceller):
    far = np.hstack([np.full((2, 3 * RATE), 0.1), noises(3)])
    scene = lab.Scene(far, room(), noise_db=-60)
    assert trial(canceller.replace(**tails(canceller, 64)), scene).erle_db(5.7, 5.95) > 20


@every_canceller
def test_the_paths_outlast_a_long_turn_of_the_near_end(canceller):
    far = np.hstack([noises(1.5, rate=8000), 0.01 * noises(12, rate=8000), noises(0.2, rate=8000)])
    scene = lab.Scene(far, room(rate=8000), 8000, near=lab.speech(0, 11.5, 8000), near_start_s=1.7)
    assert trial(canceller, scene).erle_db(13.5, 13.65) > 20


@every_canceller
def test_the_guard_rescues_a_filter_that_learned_from_a_faint_reference(canceller):
    far = np.hstack([1e-4 * noises(1)[::-1], noises(1.5)])
    done = trial(canceller, lab.Scene(far, room(), near=lab.speech(0, 1)))
    assert done.erle_db(1, 1.2) > -1
    assert done.erle_db(2.2) > 25


class Mover(aecfx.CapturePlugin):
    """An aligner by script: from `at_hop` on, it holds the reference back by `held` frames."""

    name = "mover"
    at_hop: int
    held: int
    path_shift: int
    shows_past: bool = True

    def open(self, setup):
        return Moving(self)


class Moving(aecfx.CaptureProcessor):
    def __init__(self, plugin):
        self.plugin, self.hops, self.past = plugin, 0, np.zeros((2, 4000), np.float32)

    def process(self, capture):
        plugin = self.plugin
        self.past = np.hstack([self.past[:, -4000:], capture.reference])
        end = 4000 - plugin.held * (self.hops >= plugin.at_hop)
        capture.reference = self.past[:, end : end + 160].copy()
        if self.hops == plugin.at_hop:
            capture.realigned, capture.path_shift = True, plugin.path_shift
        if plugin.shows_past:
            capture.findings.past_reference = lambda frames: self.past[:, end - frames : end]
        self.hops += 1


@every_canceller
@pytest.mark.parametrize(("shows_past", "blind_s"), [(True, 0), (False, 0.06)])
def test_the_paths_move_with_the_reference(canceller, shows_past, blind_s):
    mover = Mover(at_hop=150, held=43, path_shift=-43, shows_past=shows_past)
    done = lab.simulate(Chain([], [mover, canceller]), lab.Scene(noises(2), room(), delay_ms=4))
    assert done.erle_db(1.5 + blind_s, 1.53 + blind_s) > 25


@every_canceller
def test_the_room_is_kept_until_the_aligner_finds_a_jump(canceller):
    scene = lab.Scene(noises(2.5), room(), delay_jump=(1.5, 50))
    done = lab.simulate(Chain([], [Mover(at_hop=220, held=800, path_shift=0), canceller]), scene)
    assert done.erle_db(2.1, 2.15) < 3
    assert done.erle_db(2.2, 2.23) > 20


@every_canceller
def test_it_works_between_the_aligner_and_the_suppressor(canceller):
    linear = Chain([], [Align(), canceller.replace(**tails(canceller, 40))])
    scene = lab.Scene(lab.spaced([lab.speech(0, 5)], room(1, 2, seed=1)), room(), delay_ms=300)
    done = lab.simulate(linear, scene)
    assert done.erle_db(3) > 20
    assert abs(done.stats[-1].drift_ppm) < 10
    suppressed = lab.simulate(
        Chain([], [*linear.capture, Suppressor()]), replace(scene, noise_db=-60)
    )
    assert suppressed.erle_db(3) > done.erle_db(3) + 3
