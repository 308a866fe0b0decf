"""The connection that carries the audio."""

from time import monotonic
from weakref import finalize

from aecfx.live.backends.pulse.libpulse import CONTEXT_READY, NO_AUTOSPAWN, Notify, library
from aecfx.live.port import Bell


class Connection(Bell):
    """Waiting on it runs libpulse's loop, so every callback comes on the audio thread."""

    def __init__(self) -> None:
        super().__init__()
        self._pa, self._context = library(), None
        self._loop = self._pa.mainloop_new()
        finalize(self, self._pa.mainloop_free, self._loop).atexit = False  # others may still ring
        self._on_state = Notify(lambda *_: self.ring(with_news=True))

    def context(self) -> int | None:
        """None until it is ready. A connection that has failed is made anew."""
        pa = self._pa
        if self._context is None or pa.context_get_state(self._context) > CONTEXT_READY:
            self.close()
            self._context = pa.context_new(pa.mainloop_get_api(self._loop), b"aecfx")
            pa.context_connect(self._context, None, NO_AUTOSPAWN, None)
            pa.context_set_state_callback(self._context, self._on_state, None)
        return self._context if pa.context_get_state(self._context) == CONTEXT_READY else None

    def ring(self, with_news: bool = False) -> None:
        self.has_news, self.has_audio = self.has_news or with_news, True
        self._pa.mainloop_wakeup(self._loop)

    def wait(self, timeout_s: float) -> None:
        """A message is read in several turns, and only a whole one is worth the caller's time."""
        pa, loop, end_s = self._pa, self._loop, monotonic() + timeout_s
        while True:
            left_s = 0 if self.has_news or self.has_audio else max(end_s - monotonic(), 0)
            pa.mainloop_prepare(loop, int(1e6 * left_s))
            pa.mainloop_poll(loop)
            pa.mainloop_dispatch(loop)
            if self.has_news or self.has_audio or not left_s:
                while pa.mainloop_iterate(loop, 0, None) > 0:
                    pass
                self.has_audio = False
                return

    def close(self) -> None:
        if self._context is not None:
            self._pa.context_disconnect(self._context)
            self._pa.context_unref(self._context)
            self._context = None
