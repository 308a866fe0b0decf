"""python -m training AUDIO WORK: simulate calls, train the suppressor, and write its weights."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each simulating process has one core

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import click

from aecfx import AecfxError
from aecfx.lab.conversations.sources import Corpus
from aecfx_plugins.suppressor.network import WEIGHTS
from training.corpus import load_corpus
from training.examples import CHUNK_HOPS, write_shard

SHARD_HOURS, HARD_SHARE = 0.25, 0.25
_corpus: list[Corpus] = []  # inherited by the processes, which is quicker than sending it


def simulate(
    audio: Path, work: Path, hours: float, seed: int, packages: bool, cores: int
) -> tuple[list[Path], list[Path]]:
    """Make the shards of examples that are still missing. Return the usual ones, and the hard."""
    shards = [work / f"shard-{seed}-{n}.npy" for n in range(max(round(hours / SHARD_HOURS), 1))]
    chunks = round(hours / len(shards) * 3600 * 100 / CHUNK_HOPS)
    usual = len(shards) - int(HARD_SHARE * len(shards))
    jobs = [(path, seed, n, chunks, n >= usual) for n, path in enumerate(shards)]
    if jobs := [job for job in jobs if not job[0].exists()]:
        _corpus.append(load_corpus(audio, packages))
        with ProcessPoolExecutor(cores, get_context("fork")) as pool:
            for done, _ in enumerate(pool.map(_write, jobs), 1):
                print(f"shard {done} of {len(jobs)}", flush=True)
    return shards[:usual], shards[usual:]


def _write(job: tuple[Path, int, int, int, bool]) -> None:
    write_shard(job[0], _corpus[-1], *job[1:])


@click.command(help=__doc__)
@click.argument("audio", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("work", type=click.Path(file_okay=False, path_type=Path))
@click.option("--hours", default=40.0, show_default=True, help="Of simulated calls.")
@click.option("--steps", default=32_000, show_default=True, help="Of training.")
@click.option("--seed", default=0, show_default=True)
@click.option("--cores", default=2, show_default=True)
@click.option("--packages/--no-packages", default=True, help="Also learn from Debian's audio.")
@click.option(
    "-o", "--output", default=WEIGHTS, type=click.Path(path_type=Path), help="The weights."
)
def main(
    audio: Path,
    work: Path,
    hours: float,
    steps: int,
    seed: int,
    cores: int,
    packages: bool,
    output: Path,
) -> None:
    work.mkdir(parents=True, exist_ok=True)
    try:
        usual, hard = simulate(audio, work, hours, seed, packages, cores)
        import torch  # only now: its threads would not survive a fork

        from training.trainer import train
    except AecfxError as error:
        raise click.ClickException(str(error)) from None
    except ImportError as error:
        raise click.ClickException(f'{error}. Run: pip install ".[training]"') from None
    torch.set_num_threads(cores)
    train(usual, hard, steps, seed, work / f"checkpoint-{seed}.pt").export(output)
    print(f"Wrote {output}")


if __name__ == "__main__":
    main()
