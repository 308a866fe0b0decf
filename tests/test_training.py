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
from aecfx_plugins.suppressor.network import Network, Weights, infer
from training import trainer
from training.__main__ import shards_of
from training.corpus import load_corpora
from training.model import Model
from training.shards import BYTE_STEPS
from training.tasks import TASKS

STEPS, HOURS = 4, 0.01


def command(*arguments):
    line = [sys.executable, "-m", "training", *map(str, arguments)]
    return subprocess.run(line, cwd=Path(__file__).parents[1], capture_output=True, text=True)


@pytest.fixture(scope="module")
def audio(tmp_path_factory):
    audio = tmp_path_factory.mktemp("audio")
    sounds = {f"speech/bundled/{voice}": lab.speech(voice, 8) for voice in range(4)}
    for name, sound in {**sounds, "noise/white": lab.white_noise(8)}.items():
        (audio / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(audio / f"{name}.wav", sound.T, 16_000)
    return audio


@pytest.fixture(scope="module", params=TASKS)
def task(request):
    return TASKS[request.param]._replace(steps=STEPS, hours=HOURS)


@pytest.fixture(scope="module")
def work(task, audio, tmp_path_factory):
    work = tmp_path_factory.mktemp("work")
    options = ["--hours", HOURS, "--steps", STEPS, "--rounds", 1, "--cores", 1, "--no-packages"]
    done = command(task.name, audio, work, *options, "-o", work / "weights.npz")
    assert done.returncode == 0, done.stderr
    return work


def trained(task, work, seed, checkpoint):
    return trainer.train(task, shards_of(task, work, 0, 0), seed, checkpoint, task.steps)


def test_it_writes_weights_shaped_like_the_bundled_ones(task, work):
    made, bundled = (
        {name: (array.shape, array.dtype) for name, array in np.load(path).items()}
        for path in (work / "weights.npz", task.weights)
    )
    assert made == bundled


def test_no_talker_is_both_learned_and_validated_on(audio):
    learned, validated = ({x.tobytes() for x in c.speech[0]} for c in load_corpora(audio, False))
    assert (len(learned), len(validated), learned & validated) == (3, 1, set())


def test_each_topic_gets_its_share_and_each_round_new_calls(tmp_path):
    task = TASKS["echo"]
    first, second = (shards_of(task, tmp_path, 0, turn) for turn in range(2))
    assert {shard.is_held_out for shard in set(first) & set(second)} == {True}
    topics = [shard.topic for shard in second if not shard.is_held_out]
    shares = {topic: 100 * topics.count(topic) / len(topics) for topic in task.topics}
    assert shares == pytest.approx(task.topics, abs=0.6)


def test_the_bundled_weights_can_be_gone_on_from(task, tmp_path):
    model = Model(*task.sizes)
    model.restore(task.weights)
    model.export(tmp_path / "again.npz")
    again = np.load(tmp_path / "again.npz")
    for name, array in np.load(task.weights).items():
        np.testing.assert_allclose(again[name], array, rtol=1e-5)


def test_the_seed_decides_the_weights(task, work, tmp_path, monkeypatch):
    monkeypatch.setattr(trainer, "CALLS_AT_ONCE", 4)
    seeds = enumerate([0, 0, 1])
    made = [trained(task, work, seed, tmp_path / f"{n}.pt").output.weight for n, seed in seeds]
    assert [torch.equal(made[0], other) for other in made[1:]] == [True, False]


def test_the_loss_falls_and_the_validation_chooses(task, work, tmp_path, monkeypatch, capsys):
    for name, value in {"REPORT_EVERY_STEPS": 10, "WARM_UP_STEPS": 1, "CALLS_AT_ONCE": 8}.items():
        monkeypatch.setattr(trainer, name, value)
    biases, verdicts = [], iter([2.0, 1.0, 3.0])

    def validate(model, *_):
        biases.append(model.output.bias.detach().clone())
        return torch.tensor([next(verdicts)])

    monkeypatch.setattr(trainer, "validate", validate)
    model = trained(task._replace(steps=30), work, 0, tmp_path / "checkpoint.pt")
    reports = [line.partition(";")[0] for line in capsys.readouterr().out.splitlines()]
    first, _, last = (sum(map(float, line.split()[3:])) for line in reports)
    assert last < 0.8 * first
    assert [torch.equal(model.output.bias, bias) for bias in biases] == [False, True, False]


@torch.no_grad()
def test_numba_and_pytorch_agree(task, work, tmp_path):
    model = Model(*task.sizes)
    model.load_state_dict(torch.load(work / f"{task.name}-0.pt")["model"])
    for weights in model.parameters():
        # Larger, as after a long training, and on a grid that bytes hold exactly.
        weights[:] = (1000 * weights).round().clamp(-127, 127) / 500
        weights[..., 0] = 127 / 500
    model.export(tmp_path / "weights.npz")
    features = np.load(shards_of(task, work, 0, 0)[0].path)["features"][0] / np.float32(BYTE_STEPS)
    expected_rows, talk_logits, _ = model(torch.from_numpy(features)[:, None])

    network, given = Network(Weights(tmp_path / "weights.npz")), rows(task.sizes[0])
    for hop, given[:] in enumerate(features):
        assert infer(network, given) == pytest.approx(talk_logits[hop].sigmoid().item(), abs=0.002)
        expected = expected_rows[:, hop, 0].numpy()
        assert np.std(network.by_band[: len(expected)] - expected) < 0.003 * np.std(expected)


def test_a_folder_without_audio_is_refused_with_the_layout(tmp_path):
    done = command("echo", tmp_path, tmp_path / "work", "--no-packages")
    assert done.returncode == 1
    assert "needs audio files in noise/, and several in a subfolder of speech/" in done.stderr
    assert "Traceback" not in done.stderr
