"""Truncated backpropagation through whole calls, with a checkpoint to go on from."""

import ctypes
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from training.examples import BYTE_STEPS, STRIDE
from training.loss import Targets, loss_terms
from training.model import UNITS, Model

CALLS_AT_ONCE = 32
LEARNING_RATE, WEIGHT_DECAY = 2e-3, 0.03
WARM_UP_STEPS = 200
DECAY_SHARE = 0.5  # of the steps, at the end, in which the learning rate falls to nothing
HARD_REPEATS = 2  # how much more often a hard call is drawn
LARGEST_GRADIENT = 0.05
REPORT_EVERY_STEPS = 500
M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4  # of glibc's mallopt


class Playlist:
    """Each place in the batch plays one call after another, chunk by chunk."""

    def __init__(self, shards: Sequence[Path], seed: Sequence[int]) -> None:
        self._calls: list[NDArray[np.void]] = []
        for path in shards:
            chunks = np.load(path, mmap_mode="r")
            self._calls += np.split(chunks, np.flatnonzero(chunks["starts_call"])[1:])
        self._random = np.random.default_rng(seed)
        self._left = [self._calls[0][:0]] * CALLS_AT_ONCE

    def next_chunks(self) -> NDArray[np.void]:
        calls = [left if len(left) else self._draw() for left in self._left]
        self._left = [call[1:] for call in calls]
        return np.concatenate([call[:1] for call in calls])

    def _draw(self) -> NDArray[np.void]:
        return self._calls[self._random.integers(len(self._calls))]


def train(usual: list[Path], hard: list[Path], steps: int, seed: int, checkpoint: Path) -> Model:
    """The hard calls join when the learning rate begins to fall."""
    torch.manual_seed(seed)
    torch.set_flush_denormal(True)
    _keep_freed_memory()
    model, done = Model(), 0
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=WEIGHT_DECAY, betas=(0.9, 0.99))
    if checkpoint.exists():
        saved = torch.load(checkpoint)
        model.load_state_dict(saved["model"])
        optimiser.load_state_dict(saved["optimiser"])
        done = saved["steps"]
    for first in range(done, steps, REPORT_EVERY_STEPS):
        # Each stretch has a seed of its own, so that a run that was stopped ends as if it was not.
        stretch = range(first, min(first + REPORT_EVERY_STEPS, steps))
        shards = usual if first < (1 - DECAY_SHARE) * steps else usual + HARD_REPEATS * hard
        terms = _run(model, optimiser, Playlist(shards, (seed, first)), stretch, steps)
        state = {
            "model": model.state_dict(),
            "optimiser": optimiser.state_dict(),
            "steps": stretch.stop,
        }
        torch.save(state, unfinished := checkpoint.with_suffix(".part"))
        unfinished.replace(checkpoint)
        print(f"step {stretch.stop}: loss", *(f"{1000 * term:.3f}" for term in terms), flush=True)
    return model


def _keep_freed_memory() -> None:
    """Otherwise each step maps its tensors anew, and page faults take half of the time."""
    if sys.platform == "linux":
        ctypes.CDLL(None).mallopt(M_TRIM_THRESHOLD, 2**31 - 1)
        ctypes.CDLL(None).mallopt(M_MMAP_MAX, 0)


def _run(
    model: Model, optimiser: torch.optim.Optimizer, playlist: Playlist, stretch: range, steps: int
) -> list[float]:
    """Return the mean of each term of the loss."""
    state, summed = torch.zeros(2, 2, CALLS_AT_ONCE, UNITS), torch.zeros(4)
    # Half precision nearly doubles the speed where the processor has it, and is slow elsewhere.
    has_bfloat16 = torch.cpu._is_avx512_bf16_supported()
    for step in stretch:
        share = min((step + 1) / WARM_UP_STEPS, 1, (1 - step / steps) / DECAY_SHARE)
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * share
        chunks = playlist.next_chunks()
        features = _tensor(chunks["features"]).div_(BYTE_STEPS)
        targets = Targets(*(_tensor(chunks[name]) for name in Targets._fields))
        targets.details.div_(BYTE_STEPS)
        state *= torch.from_numpy(~chunks["starts_call"])[:, None]
        with torch.autocast("cpu", torch.bfloat16, enabled=has_bfloat16):
            rows, talk_logit, after = model(features, tuple(state), STRIDE)
        terms = loss_terms(rows.float(), talk_logit.float(), targets)
        optimiser.zero_grad()
        terms.sum().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), LARGEST_GRADIENT)
        optimiser.step()
        state, summed = torch.stack(after).detach().float(), summed + terms.detach()
    return (summed / len(stretch)).tolist()


def _tensor(field: NDArray[np.generic]) -> torch.Tensor:
    """Put rows, if there are any, before hops, and those before calls."""
    order = (2, 1, 0, 3) if field.ndim == 4 else (1, 0, 2)[: field.ndim]
    return torch.from_numpy(field.transpose(order).copy()).float()
