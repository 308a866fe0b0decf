"""A batch's jobs on this machine."""

from collections.abc import Generator, Sequence

from aecfx.files.batch.entry import Outcome
from aecfx.files.batch.job import Job
from aecfx.files.workers import Died, Workers


def run_locally(jobs: Sequence[Job], processes: int) -> Generator[tuple[Job, Outcome]]:
    """Yield each job as it ends."""
    with Workers(processes) as workers:
        for index, result in workers.run(jobs):
            yield (
                jobs[index],
                died(f"status {result.status}") if isinstance(result, Died) else result,
            )


def died(detail: str) -> Outcome:
    return Outcome(
        "failed",
        error=f"Its worker died on every try ({detail}): a plugin crashed, or memory ran out. "
        "Run `aecfx cancel` on this pair alone.",
    )
