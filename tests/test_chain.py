import pedalboard
import pytest
from sample_plugins import Late, Subtract

import aecfx
from aecfx.core import limits
from aecfx.errors import LimitError, ParameterError


class Future(Late):
    name = "future"
    interface = aecfx.INTERFACE_VERSION + 1


class Nameless(aecfx.Effect):
    def open(self, setup): ...


@pytest.mark.parametrize(
    ("sides", "words"),
    [
        ({"playback": [Subtract()]}, "subtract .* Move it to `capture`"),
        ({"playback": [aecfx.Mix([[aecfx.BandSplit(low=Subtract())]])]}, "Move it to `capture`"),
        ({"capture": [aecfx.create("half-wave")]}, "half-wave .* Move it to `playback`"),
        ({"capture": [Late]}, r"write Late\(\)"),
        ({"capture": [pedalboard.Gain]}, r"write Gain\(\)"),
        ({"capture": ["late"]}, r"aecfx.create\('late'\)"),
        ({"capture": "late"}, r"aecfx.create\('late'\)"),
        ({"capture": [[Late()]]}, "flat list"),
        ({"capture": {Late()}}, "not a plugin"),
        ({"capture": [abs]}, "not a plugin"),
        ({"capture": None}, "not a plugin"),
        ({"capture": [Future()]}, f"'future' was written for version {Future.interface}"),
        ({"capture": [Nameless()]}, "Nameless has no name"),
        ({"description": 3}, "is text"),
    ],
)
def test_what_cannot_stand_in_a_chain_is_refused(sides, words):
    with pytest.raises(ParameterError, match=words):
        aecfx.Chain(**sides)


def test_a_chain_is_a_value():
    members = [Late(), Subtract()]
    chain = aecfx.Chain(Late(), members)
    members.pop()
    assert {chain} == {aecfx.Chain([Late()], (each for each in (Late(), Subtract())))}
    assert chain != aecfx.Chain([Late()], [Subtract(), Late()])


def test_plugins_are_counted_on_both_sides_and_in_containers():
    half = [Late()] * (limits.MAX_PLUGINS // 2)
    aecfx.Chain(half, half)
    with pytest.raises(LimitError, match="at most 64 plugins"):
        aecfx.Chain(half, [aecfx.Mix([half])])
    with pytest.raises(LimitError, match="at most 64 plugins"):
        aecfx.Chain(iter(Late, None))  # endless


def test_nesting_is_limited():
    plugin = Late()
    for _ in range(limits.MAX_NESTING):
        plugin = aecfx.Mix([plugin])
    with pytest.raises(LimitError, match="8 deep"):
        aecfx.BandSplit(low=plugin)


def test_every_public_name_exists():
    assert all(getattr(aecfx, name) is not None for name in aecfx.__all__)
