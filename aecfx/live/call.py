"""A run on devices, with its threads, in whichever process it is started."""

from contextlib import ExitStack
from threading import Event

from aecfx.chain import Chain
from aecfx.core.processor import Audio
from aecfx.live import watch
from aecfx.live.audio_loop import AudioLoop
from aecfx.live.drop_oldest_queue import DropOldestQueue
from aecfx.live.hot_swap import warm_up
from aecfx.live.meters import Status
from aecfx.live.playlist import Playlist
from aecfx.live.recorder import Recorder, Take
from aecfx.live.router import TICK_S, Router
from aecfx.live.thread_group import ThreadGroup, ask_for_real_time, prompt_threads
from aecfx.live.wiring import Plan

RECORDED_HOPS = 3000  # how far the disk may fall behind
JOIN_S = 1.0  # a server that hangs must not hold up the exit


class Call:
    """It ends, or fails, with `threads`."""

    def __init__(self, plan: Plan, threads: ThreadGroup, clean: DropOldestQueue[Audio]) -> None:
        self._plan, self._threads, self._clean = plan, threads, clean
        self.playlist = Playlist(plan.setup)
        self.play, self.drop_playback = self.playlist.push, self.playlist.clear
        self.feed, self.queued_frames = self.playlist.feed, self.playlist.__len__

    def open(self, chain: Chain) -> None:
        plan, threads, stopped, closed = self._plan, self._threads, self._threads.stopped, Event()
        self._router = router = Router(plan)
        warm_up(chain, plan.setup)
        self._loop = loop = AudioLoop(chain, plan, router, self.playlist, self._clean)
        with ExitStack() as stack:
            stack.enter_context(prompt_threads())
            if plan.folder is not None:
                recorder = Recorder(plan.folder, plan.setup)
                loop.takes = DropOldestQueue[Take](RECORDED_HOPS)
                stack.callback(recorder.close)
                stack.callback(threads.spawn(recorder.write, loop.takes).join)
                stack.callback(loop.takes.close)
            if router.is_served:
                stack.callback(threads.spawn(router.watch.run, closed).join, JOIN_S)
                stack.callback(closed.set)
            stack.callback(threads.spawn(self._run, then=self._end).join, JOIN_S)
            stack.callback(threads.spawn(watch.report, loop, router.notices, stopped).join, JOIN_S)
            stack.callback(stopped.set)
            while not loop.running.wait(TICK_S) and not stopped.is_set():
                pass
            threads.raise_failure()
            self._opened = stack.pop_all()

    def close(self) -> None:
        self._opened.close()

    def change(self, chain: Chain) -> None:
        self._loop.change(chain)

    def status(self) -> Status:
        return self._loop.status()

    def stay_awake(self) -> None:
        self._router.may_sleep = False

    def _run(self) -> None:
        ask_for_real_time()
        try:
            self._loop.run(self._threads.stopped)
        finally:
            self._router.close()

    def _end(self) -> None:
        self._threads.stopped.set()
        self._clean.close()
