"""The command that remakes the suppressor's weights, on a minute of synthetic audio."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

from aecfx import lab
from aecfx_plugins._simd.lanes import rows
from aecfx_plugins.suppressor.features import FEATURES
from aecfx_plugins.suppressor.network import OUTPUT_ROWS, WEIGHTS, Network, Weights, infer
from training import trainer
from training.examples import BYTE_STEPS
from training.model import Model

STEPS = 4


def command(*arguments):
    line = [sys.executable, "-m", "training", *map(str, arguments)]
    return subprocess.run(line, cwd=Path(__file__).parents[1], capture_output=True, text=True)


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    audio, work = tmp_path_factory.mktemp("audio"), tmp_path_factory.mktemp("work")
    sounds = {f"speech/bundled/{voice}": lab.speech(voice, 8) for voice in range(4)}
    for name, sound in {**sounds, "noise/white": lab.white_noise(8)}.items():
        (audio / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(audio / f"{name}.wav", sound.T, 16_000)
    options = ["--hours", 0.02, "--steps", STEPS, "--cores", 1, "--no-packages"]
    done = command(audio, work, *options, "-o", work / "weights.npz")
    assert done.returncode == 0, done.stderr
    return work


def test_it_writes_weights_shaped_like_the_bundled_ones(work):
    made, bundled = (
        {name: (array.shape, array.dtype) for name, array in np.load(path).items()}
        for path in (work / "weights.npz", WEIGHTS)
    )
    assert made == bundled


def test_the_seed_decides_the_weights(work, tmp_path):
    shards, made = sorted(work.glob("shard-*")), np.load(work / "weights.npz")["band_input"]
    for seed in range(2):
        trainer.train(shards, [], STEPS, seed, tmp_path / f"{seed}.pt").export(
            tmp_path / "again.npz"
        )
        again = np.load(tmp_path / "again.npz")["band_input"]
        assert np.array_equal(again, made) == (seed == 0)


def test_the_loss_falls(work, tmp_path, monkeypatch, capsys):
    for name, value in {"REPORT_EVERY_STEPS": 10, "WARM_UP_STEPS": 1, "CALLS_AT_ONCE": 8}.items():
        monkeypatch.setattr(trainer, name, value)
    trainer.train(sorted(work.glob("shard-*")), [], 30, 0, tmp_path / "checkpoint.pt")
    reports = capsys.readouterr().out.splitlines()
    first, _, last = (sum(map(float, line.split()[3:])) for line in reports)
    assert last < 0.8 * first


@torch.no_grad()
def test_numba_and_pytorch_agree(work, tmp_path):
    model = Model()
    model.load_state_dict(torch.load(work / "checkpoint-0.pt")["model"])
    for weights in model.parameters():
        # Larger, as after a long training, and on a grid that bytes hold exactly.
        weights[:] = (1000 * weights).round().clamp(-127, 127) / 500
        weights[..., 0] = 127 / 500
    model.export(tmp_path / "weights.npz")
    features = np.load(work / "shard-0-0.npy")["features"][0] / np.float32(BYTE_STEPS)
    expected_rows, talk_logits, _ = model(torch.from_numpy(features)[:, None])

    network, given = Network(Weights(tmp_path / "weights.npz")), rows(FEATURES)
    for hop, given[:] in enumerate(features):
        assert infer(network, given) == pytest.approx(talk_logits[hop].sigmoid().item(), abs=0.002)
        expected = expected_rows[:, hop, 0].numpy()
        assert np.std(network.by_band[:OUTPUT_ROWS] - expected) < 0.003 * np.std(expected)


def test_a_folder_without_audio_is_refused_with_the_layout(tmp_path):
    done = command(tmp_path, tmp_path / "work", "--no-packages")
    assert done.returncode == 1
    assert "needs audio files in noise/, and in subfolders of speech/" in done.stderr
    assert "Traceback" not in done.stderr
