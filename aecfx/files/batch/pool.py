"""Worker processes on this machine. One that dies is replaced, and takes no other with it."""

import logging
import multiprocessing
import os
import signal
import sys
from collections import Counter, deque
from collections.abc import Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait

from aecfx.files.batch.entry import Outcome
from aecfx.files.batch.job import Job

TRIES = 2  # a worker may be killed for reasons that have nothing to do with its pair
STOP_WITHIN_S = 3.0
MOST_ON_WINDOWS = 60  # it cannot wait on more than 63 handles


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_locally(jobs: Sequence[Job], processes: int) -> Generator[tuple[Job, Outcome]]:
    """Yield each job as it ends."""
    waiting, deaths = deque(jobs), Counter[Job]()
    processes = min(processes, MOST_ON_WINDOWS) if sys.platform == "win32" else processes
    workers: list[_Worker] = []
    said: set[str] = set()
    try:
        while waiting or workers:
            while waiting and len(workers) < processes:
                workers.append(_Worker())
                workers[-1].give(waiting.popleft())
            ready = wait([worker.pipe for worker in workers])
            worker = next(worker for worker in workers if worker.pipe in ready)
            job, message = worker.job, worker.receive()
            if isinstance(message, logging.LogRecord):
                if message.msg not in said:
                    said.add(message.msg)
                    logging.getLogger("aecfx").handle(message)
                continue
            if message and waiting:
                worker.give(waiting.popleft())
            else:
                status = worker.stop()
                workers.remove(worker)
            if message:
                yield job, message
            elif deaths[job] + 1 < TRIES:
                deaths[job] += 1
                waiting.appendleft(job)
            else:
                yield job, died(f"status {status}")
    finally:
        for worker in workers:
            worker.process.terminate()
        for worker in workers:
            worker.stop()


def died(detail: str) -> Outcome:
    return Outcome(
        "failed",
        error=f"Its worker died on every try ({detail}): a plugin crashed, or memory ran out. "
        "Run `aecfx cancel` on this pair alone.",
    )


class _Worker:
    job: Job

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs,))
        # The worker inherits this: Ctrl-C reaches the parent alone, which stops it in good order.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            self.process.start()
        finally:
            signal.signal(signal.SIGINT, handler)
            theirs.close()

    def give(self, job: Job) -> None:
        self.job = job
        with suppress(OSError):  # `receive` will find it dead
            self.pipe.send(job)

    def receive(self) -> Outcome | logging.LogRecord | None:
        """None if the process has died."""
        try:
            return self.pipe.recv()
        except (EOFError, OSError):
            return None

    def stop(self) -> int | None:
        self.pipe.close()
        self.process.join(STOP_WITHIN_S)
        self.process.kill()
        self.process.join()
        return self.process.exitcode


def _serve(pipe: Connection) -> None:
    class Relay(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            kept = {key: vars(record)[key] for key in {"levelno", "is_notice"} & set(vars(record))}
            pipe.send(logging.makeLogRecord({"msg": record.getMessage(), **kept}))

    logging.getLogger("aecfx").addHandler(Relay())
    logging.getLogger("aecfx").setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # unwinds, removing the partial file
    with suppress(EOFError, OSError):  # the parent has no more work, or is gone
        while True:
            pipe.send(pipe.recv().run())
