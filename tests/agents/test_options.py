"""What both adapters take and tell, through pipecat's filters alone."""

import asyncio

import pytest

import aecfx
from aecfx.agents.pipecat import EchoFilters


def greet(desk, echo, seconds):
    async def main():
        await echo.input.start(desk.mic_hz)
        await echo.output.start(desk.voice_hz)
        desk.buffer += await echo.output.filter(desk.sentence(seconds))
        for _ in range(round(seconds / desk.step_s)):
            desk.clean += await echo.input.filter(desk.step())
            flags.append(echo.stats.interrupting)

    flags = []
    asyncio.run(main())
    return any(flags)


def test_the_next_call_starts_from_the_room_of_the_last(desk):
    first = EchoFilters("linear")
    assert first.room() is None
    greet(desk, first, 5)
    greet(desk, EchoFilters("linear", room=first.room()), 1)
    assert desk.drop_db(5.3, 6) > desk.drop_db(0.3, 1) + 10


@pytest.mark.parametrize(("dbfs", "interrupts"), [(None, True), (-10, False)])
def test_the_thresholds_reach_the_stream(desk, dbfs, interrupts):
    desk.talk(3)
    assert greet(desk, EchoFilters(interrupt_dbfs=dbfs), 3) == interrupts


@pytest.mark.parametrize(("preset", "warnings"), [("linear", 1), ("default", 0)])
def test_a_chain_that_cannot_interrupt_says_so_once(desk, caplog, preset, warnings):
    greet(desk, EchoFilters(aecfx.load(preset)), 3)
    assert caplog.text.count("will never be true") == warnings
