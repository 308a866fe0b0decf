import re
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import aecfx
from aecfx import lab
from aecfx.lab.report import Recorder, plots
from aecfx.lab.report.markup import Html

RATE = 8000
GOOD = aecfx.Stats(35.0, 35.0, 40.0, 0.0, converged=True, near_end_active=False, faults=())
POOR = replace(GOOD, erle_db=8.0, mean_erle_db=8.0)
NONE = replace(GOOD, erle_db=0.0, mean_erle_db=0.0, delay_ms=None)
SCENE = lab.Scene(lab.panned([lab.speech(0, 10, RATE)]), lab.synthetic_room(2, 1, RATE), RATE)
MIC = SCENE.record().mic


def feed(recorder, stats, mic=MIC, far=SCENE.far):
    for at in range(0, mic.shape[1], 3000):
        block = np.s_[:, at : at + 3000]
        recorder.add(mic[block], far[block], mic[block] / 50, stats)


def page_of(recorder, chain=None):
    return recorder.page(chain or aecfx.load("default"), mic_name="m", reference_name="r")


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(plots, "_picture", lambda *_: Html())


def findings(*stats, chain=None, **signals):
    recorder = Recorder(RATE)
    for each in stats:
        feed(recorder, each, **signals)
    return re.findall("<li><strong>(.*?)</strong>", page_of(recorder, chain))


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize(
    ("stats", "signals", "expected"),
    [
        ([GOOD], {}, None),
        ([NONE], {"far": 0 * SCENE.far}, "reference is silent"),
        ([NONE], {"mic": 0 * MIC}, "microphone is silent"),
        ([NONE], {}, "No echo of the reference"),
        ([NONE], {"chain": aecfx.Chain()}, "no canceller"),
        ([NONE], {"chain": aecfx.Chain(capture=[aecfx.create("nlms")])}, "not look for the delay"),
        ([GOOD], {"mic": MIC.clip(-0.1, 0.1)}, "microphone clips"),
        ([replace(GOOD, drift_ppm=-120)], {}, "-120 ppm"),
        ([GOOD, replace(GOOD, delay_ms=160)], {}, "delay jumps at 0:10"),
        ([GOOD, replace(GOOD, erle_db=9)], {}, "falls back at 0:10"),
        ([POOR], {"mic": replace(SCENE, noise_db=-10).record().mic}, "over its quiet ones"),
        ([replace(POOR, near_end_active=True)], {}, "talk for 100%"),
        ([POOR], {"mic": MIC[:, : 5 * RATE], "far": SCENE.far[:, : 5 * RATE]}, "plays for only"),
        ([POOR], {}, "No single cause"),
    ],
)
def test_each_fault_is_named_and_no_other(stats, signals, expected):
    named = findings(*stats, **signals)
    assert [expected in finding for finding in named] == [True] * bool(expected), named


@pytest.mark.usefixtures("undrawn")
def test_the_stretch_with_the_most_echo_left_can_be_heard():
    recorder = Recorder(RATE)
    for gain, talking in [(1, False)] * 4 + [(3, False), (2, False), (9, True), (1, False)]:
        feed(recorder, replace(GOOD, near_end_active=talking), mic=gain * MIC)
    assert "Most echo left: 0:40 to 0:55" in page_of(recorder)


def test_memory_and_page_stay_small_for_a_long_recording():
    recorder = Recorder(RATE)

    def listen(seconds):
        for _ in range(seconds // 10):
            recorder.add(MIC, SCENE.far, MIC / 50, GOOD)

    listen(600)
    tracemalloc.start()
    listen(60)
    early_bytes, _ = tracemalloc.get_traced_memory()
    listen(240)
    late_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert late_bytes - early_bytes < 50_000
    page = page_of(recorder)
    assert "15:00 at 8000 Hz" in page
    assert len(page) < 2_000_000


@pytest.mark.parametrize("frames", [1, 200])
def test_a_tiny_or_damaged_recording_still_gets_a_page(frames):
    recorder, damaged = Recorder(RATE), np.full((1, frames), np.inf, np.float32)
    recorder.add(damaged, damaged * np.nan, -damaged, NONE)
    assert "never talks alone" in page_of(recorder)
