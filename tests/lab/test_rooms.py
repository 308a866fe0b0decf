import numpy as np
import pytest

from aecfx import AecfxError, lab


def t60_s(path):
    """From 5 to 25 dB down on Schroeder's curve."""
    left_db = 10 * np.log10(np.cumsum(path[::-1] ** 2)[::-1] / np.sum(path**2) + 1e-20)
    return 3 * (np.argmax(left_db < -25) - np.argmax(left_db < -5)) / 16_000


@pytest.mark.parametrize("wanted_s", [0.15, 0.5])
def test_a_synthetic_room_decays_as_asked(wanted_s):
    room = lab.synthetic_room(3, 2, t60_s=wanted_s)
    assert room.shape[:2] == (2, 3)
    assert np.mean([t60_s(path) for path in room[0]]) == pytest.approx(wanted_s, rel=0.1)


def test_a_synthetic_room_follows_its_seed_and_can_be_cut():
    room = lab.synthetic_room(seed=1)
    assert np.array_equal(room[..., :500], lab.synthetic_room(seed=1, taps=500))
    assert not np.array_equal(room, lab.synthetic_room(seed=2))


def test_an_image_room_has_its_geometry_and_reverberation():
    sources, mics = [(2, 1.7, 1.2), (3.372, 1.7, 1.2)], [(1, 1.7, 1.2)]
    room = lab.image_room(sources, mics, t60_s=0.25)
    near, far = abs(room[0]).argmax(axis=1)
    assert far - near == 64  # 1.372 m at 343 m/s
    assert t60_s(room[0, 1]) == pytest.approx(0.25, rel=0.25)
    assert np.array_equal(lab.image_room(sources, mics, taps=1024), room[..., :1024])


@pytest.mark.parametrize(
    ("source", "wanted_s", "message"),
    [((9, 1, 1), 0.25, "not inside"), ((1, 1, 1), 0.01, "as dry as"), ((1, 1, 1), 2, "reach")],
)
def test_an_impossible_image_room_is_refused(source, wanted_s, message):
    with pytest.raises(AecfxError, match=message):
        lab.image_room([source], [(2, 2, 1)], t60_s=wanted_s)


def test_a_files_channels_run_through_the_microphones_first():
    channels = np.arange(6.0)[:, None]
    assert lab.measured_room(channels, mics=2)[..., 0].tolist() == [[0, 2, 4], [1, 3, 5]]
    with pytest.raises(AecfxError, match="do not divide"):
        lab.measured_room(channels, mics=4)
