"""A `Session` in a script of the caller's, on a real server."""

import json
import sys
from subprocess import PIPE

import numpy as np
import pytest
from live_desk import wait_until

pytestmark = pytest.mark.live

HEAD = """
import json, os, sys, time, numpy as np, aecfx
from aecfx.dsp import kernel
from aecfx.live import Session

TONE = 0.1 * np.sin(0.05 * np.arange(20 * 16_000))
OPTIONS = dict(rate_hz=16_000, channels=1, latency_ms=100)  # these tests are not about delay

@kernel
def filled(audio, value):
    audio[:] = value
    return audio

class Marking(aecfx.Processor):
    def process(self, audio):
        return filled(audio.copy(), os.getpid() / 2**24)

class Mark(aecfx.Effect):
    "Gives the number of the process that it runs in."
    name = "mark"

    def open(self, setup):
        return Marking()

def process_of(block):
    return round(float(block[0, -1]) * 2**24)
"""


@pytest.fixture
def script(desk, tmp_path):
    """Runs a program after HEAD, and returns the JSON that it prints."""

    def run(program):
        (tmp_path / "script.py").write_text(HEAD + program)
        process = desk.start(sys.executable, tmp_path / "script.py", stdout=PIPE)
        return json.loads(process.communicate(timeout=120)[0])

    return run


def test_it_gets_clean_blocks_and_can_interrupt_what_it_plays(script):
    levels, dropped, seconds = script("""
call, levels = Session(aecfx.Chain(), duration_s=3, **OPTIONS), []
call.play(TONE)
with call:
    for clean in call:
        assert (clean.shape, clean.dtype) == ((1, 160), np.float32)
        levels.append(float(clean.std()))
        if len(levels) == 100:
            dropped = call.drop_playback()
print(json.dumps([levels, dropped, call.status.seconds]))
""")
    assert (len(levels), seconds) == (300, 3)
    assert dropped / 16_000 == pytest.approx(19, abs=1)
    assert np.median(levels[60:110]) > 100 * np.median(levels[250:])


def test_under_asyncio_it_tells_when_playback_ends_and_how_much_was_heard(script):
    whole, heard_s, ends = script("""
import asyncio

async def main():
    async with Session(aecfx.Chain(), **OPTIONS) as call:
        began_s, short = time.monotonic(), call.play(bytes(2 * 16_000))
        whole = [await short, short.heard_s, time.monotonic() - began_s, call.status.playing]
        long, later, echoing = call.play(TONE), call.play(TONE), 0
        async for clean in call:
            echoing += clean.std() > 1e-3
            if echoing == 100 and not long.done:
                call.drop_playback()
            elif long.done and clean.std() < 1e-3:
                break
        ends = [await long, long.dropped, later.heard_s, call.play(TONE[:800]).wait(5)]
        print(json.dumps([whole, [long.heard_s, int(echoing) / 100], ends]))

asyncio.run(main())
""")
    assert (whole[0], whole[1], whole[2] > 0.95, whole[3]) == (True, 1, True, False)
    assert heard_s[0] == pytest.approx(heard_s[1], abs=0.25)  # the room rings on
    assert ends == [False, True, 0, True]


def test_the_callers_work_does_not_stall_a_plugin_of_the_callers_own(script):
    is_elsewhere, xruns, blocks = script("""
import ctypes
with Session(aecfx.Chain(capture=[Mark()]), far=TONE, duration_s=3, **OPTIONS) as call:
    for _ in range(4):
        ctypes.PyDLL(None).usleep(500_000)  # holds the interpreter lock
    blocks = list(call)
print(json.dumps([process_of(blocks[-1]) != os.getpid(), call.status.xruns, len(blocks)]))
""")
    assert (is_elsewhere, blocks) == (True, 300)
    assert xruns < 2  # in the caller's process, each of the four is one


def test_a_plugin_that_shares_a_variable_with_its_script_stays_in_touch(script):
    assert script("""
seen = []

class Tapping(aecfx.Processor):
    def process(self, audio):
        seen.append(os.getpid())
        return audio

class Tap(Mark):
    "Tells the script."
    def open(self, setup):
        return Tapping()

with Session(aecfx.Chain(capture=[Tap()]), **OPTIONS) as call:
    seen.clear()
    time.sleep(0.5)
print(json.dumps(set(seen) == {os.getpid()}))
""")


def test_a_chain_can_be_changed_and_the_death_of_the_audio_process_is_an_error(script):
    errors, seconds = script("""
errors = []

def note(action):
    try:
        action()
    except aecfx.AecfxError as error:
        errors.append(str(error))

call = Session(aecfx.Chain(), **OPTIONS).__enter__()
call.change(aecfx.Chain(capture=[Mark()]))
marked = next(clean for clean in call if clean.any() and not np.ptp(clean))
seconds = [call.status.seconds]
os.kill(process_of(marked), 9)
for action in (call.wait, call.mute, lambda: call.__exit__(None), lambda: call.change(call.chain)):
    note(action)
    seconds.append(call.status.seconds)
print(json.dumps([errors, seconds]))
""")
    assert ["died" in error for error in errors] == [True, True, True, False]
    assert min(seconds) == max(seconds) > 0


def test_a_thousand_changes_with_a_vst3_cause_no_xrun(script):
    xruns, gain_db, levels_db = script("""
import pedalboard
eq = aecfx.create("pedalboard.VST3Plugin", path="/usr/lib/vst3/ZamEQ2.vst3")
default = aecfx.load("default")
chain = aecfx.Chain([aecfx.Stage(pedalboard.Gain(), "trim")], default.capture)
lasting = np.tile(TONE, 6)  # as long as a script may run: a busy machine needs over 20 s
with Session(chain, far=lasting, **OPTIONS) as call:
    call.change(aecfx.Chain([*chain.playback, aecfx.Stage(eq, "eq")], chain.capture))
    call.meters, (before := call.status.xruns)
    for step in range(250):
        call.set("trim.gain_db", -step / 25)
        call.set("eq.master_gain_db", -step / 50)
        call.set("suppressor.strength", step / 250)
        call.bypass("kalman", step % 3 == 1)
    call.wait(1.5)
    levels_db = [meter.level_db for meter in call.meters[:2]]
    print(json.dumps([call.status.xruns - before, call.chain.playback[0].gain_db, levels_db]))
""")
    assert (xruns, gain_db) == (0, -9.96)
    assert levels_db == pytest.approx([-33, -38], abs=0.5)


def test_a_wrong_device_is_raised_in_the_caller_and_leaves_no_thread(script):
    error, threads = script("""
import threading
try:
    Session(aecfx.Chain(), mic="nothing like it").__enter__()
except aecfx.ParameterError as error:
    time.sleep(0.2)
    print(json.dumps([str(error), threading.active_count()]))
""")
    assert ("matches none" in error, threads) == (True, 1)


def test_cancelling_it_while_it_opens_leaves_no_process(script):
    assert not script("""
import asyncio

async def main():
    call = Session(aecfx.Chain(), **OPTIONS)
    try:
        async with asyncio.timeout(0.1), call:
            pass
    except TimeoutError:
        return call

call, deadline_s = asyncio.run(main()), time.monotonic() + 10
try:
    while time.monotonic() < deadline_s:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        time.sleep(0.05)
    print("true")
except ChildProcessError:
    print("false")
""")


def test_the_audio_process_ends_with_its_caller_even_one_that_has_forked(desk, script):
    assert script("""
Session(aecfx.Chain(), virtual=True).__enter__()
if not (child := os.fork()):
    os.close(1)
    time.sleep(15)
else:
    print(child, flush=True)
os._exit(0)
""")
    wait_until(lambda: "aecfx_mic" not in desk.names(), "the devices to go", 10)


def test_portaudio_serves_where_there_is_no_libpulse(desk, far_file):
    """ALSA's plugin stands in for a sound card."""
    program = "import sys; sys.modules['pulsectl'] = None; from aecfx.cli import main; main()"
    options = "--mic=pulse", "--speakers=pulse", "--latency-ms=100", "--duration=6", "--json"
    line = sys.executable, "-c", program, "live", "--far", far_file, *options
    figures = json.loads(desk.start(*line, stdout=PIPE).communicate(timeout=120)[0])
    assert figures["seconds"] == 6
    assert figures["erle_db"] > 20
