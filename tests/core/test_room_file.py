from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import aecfx

STORED = Path(__file__).with_name("version_1.room")
PATHS = np.float32([[[0.5, -0.25, 0.125], [0, 0.25, 0]]])
ROOM = aecfx.Room(16_000, PATHS, 640, 640.5, np.full((1, 2, 2, 3), 0.5 + 0.25j, np.complex64))


def assert_is_whole(room, like=ROOM):
    assert {name: np.asarray(x).tolist() for name, x in vars(room).items()} == {
        name: np.asarray(x).tolist() for name, x in vars(like).items()
    }


def test_version_1_opens():
    assert_is_whole(aecfx.Room.load(STORED))


@pytest.mark.parametrize("room", [ROOM, aecfx.Room(8000, PATHS[..., :0])])
def test_a_room_comes_back_under_the_very_name(room, tmp_path):
    room.save(tmp_path / "kitchen")
    assert_is_whole(aecfx.Room.load(str(tmp_path / "kitchen")), room)


@given(st.integers(0, STORED.stat().st_size - 1), st.booleans())
def test_damage_is_an_error_or_touches_nothing_that_matters(tmp_path_factory, place, is_cut):
    data, path = bytearray(STORED.read_bytes()), tmp_path_factory.getbasetemp() / "damaged.room"
    data[place] ^= 0x55
    path.write_bytes(data[:place] if is_cut else data)
    try:
        room = aecfx.Room.load(path)
    except aecfx.ParameterError as error:
        assert "is damaged" in str(error)  # noqa: PT017
    else:
        assert_is_whole(room)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"aecfx_room_version": 2}, "Upgrade aecfx"),
        ({"paths": np.array([print], object)}, "damaged"),
        ({"paths": PATHS * np.nan}, "damaged"),
        ({"rate_hz": 5}, "damaged"),
        ({"start_frames": 10**12}, "damaged"),
        ({"covariance": 3}, "damaged"),
    ],
)
def test_what_no_stream_has_saved_is_refused(changes, message, tmp_path):
    np.savez(tmp_path / "room.npz", **dict(np.load(STORED)) | changes)
    with pytest.raises(aecfx.ParameterError, match=message):
        aecfx.Room.load(tmp_path / "room.npz")


def test_a_wrong_place_or_layout_is_named(tmp_path):
    for message, work in {
        "no room file": lambda: aecfx.Room.load(tmp_path),
        "cannot be written": lambda: ROOM.save(tmp_path / "no" / "room"),
        "2 loudspeaker": lambda: aecfx.Chain().stream(8000, speakers=1, room=ROOM),
        "takes an aecfx.Room": lambda: aecfx.Chain().stream(8000, room="kitchen"),
        "out of shape": lambda: aecfx.Chain().stream(8000, room=replace(ROOM, paths=PATHS[0])),
    }.items():
        with pytest.raises(aecfx.ParameterError, match=message):
            work()
