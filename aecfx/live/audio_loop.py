"""The audio thread, which takes each hop through the chain, and the status that it reports."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from math import inf, log10
from threading import Event
from time import perf_counter

import numpy as np

from aecfx.core.audio import Audio
from aecfx.dsp.levels import Fade, clip, energy_of
from aecfx.engine import monitor
from aecfx.engine.meters import FLOOR_DB, Stats
from aecfx.engine.stream import Stream
from aecfx.live.buffers import DropOldestQueue, Pairing, RingBuffer, RingReader
from aecfx.live.device import Port
from aecfx.live.playback import LONGEST_S, REQUEST_S, OutputBuffer, PlaybackQueue
from aecfx.live.recorder import RecentHops, RecordedHop
from aecfx.live.routing import TICK_S, Router
from aecfx.live.settings import FAR, MIC, OUTPUT, REFERENCE, SPEAKERS, CallSettings

MUTING_S = 0.005
SETTLING_S = 0.3  # devices start unevenly, and the pairing needs a window
# So much of a sound is kept while the loudspeakers wake. In a call, the delay that this adds is
# cut out after a while, even if no silence has come to take it from.
LONGEST_WAKING_S, CALL_CATCHES_UP_S = 1.5, 3.0
TAIL_S = 0.7  # for the end of the far end to be played, and its echo to come back
# A loopback's copy comes no sooner than the echo, so the microphone is held back to stay behind.
LEAD_S, LISTENING_LEAD_S = 0.01, 0.04

LEVEL_MEMORY_HOPS = 30
SILENT_POWER = 1e-9  # -90 dBFS: under the noise of any line that is connected
DEAD_HOPS = 500  # 5 s of that from the start. Later on, it is only a pause
CLIPPING_LEVEL = 0.99  # under full scale, since a resampler rounds off what the converter clipped
CLIPPING_SAMPLES = 3  # in one hop
CLIPPING_SHOWN_HOPS = 200
LOAD_MEMORY_HOPS = 100
LOAD_STEPS, HIGHEST_LOAD = 1000, 10  # the histogram of loads: steps of 0.1%, up to 1,000%
DEAD_REFERENCE = (
    "Nothing has been played through aecfx yet. If the loudspeakers are playing, their sound "
    "goes past aecfx, and its echo stays: check the devices here and in the application."
)
HELD_BACK = "The reference comes after its echo, so the microphone is held back, which adds delay."
CLIPPING = "The microphone is clipping, which leaves echo. Lower its gain, or the loudspeakers."


@dataclass(frozen=True, slots=True, kw_only=True)
class Status(Stats):
    """A snapshot of `Session.status`: the stream's stats, and those of the call.

    Levels are in dB re full scale, over the last 0.3 s.
    """

    seconds: float  # of microphone audio so far
    mic_db: float
    reference_db: float
    clean_db: float
    xruns: int  # gaps or losses, in a device or in a queue
    load: float  # processing time as a share of a block's duration, over the last second
    load_p999: float  # what 99.9% of all blocks stayed under
    reference_dead: bool
    mic_clipping: bool
    playing: bool  # some of `far`, or of what `play` was given, is yet to be heard
    played_s: float  # of that, in all, that the loudspeakers' device has taken
    muted: bool


class AudioLoop:
    """Moves each hop as soon as the devices allow.

    far end → playback side → loudspeakers
    microphone and reference → capture side → clean signal
    """

    def __init__(
        self,
        stream: Stream,
        settings: CallSettings,
        router: Router,
        queue: PlaybackQueue,
        on_clean: Callable[[Audio], None],
        is_muted: bool,
    ) -> None:
        self.to_record: DropOldestQueue[RecordedHop] | None = None
        self.running, self.recent, self.is_muted = Event(), RecentHops(), is_muted
        self._silence = Fade(MUTING_S * settings.setup.rate_hz, is_up=is_muted)
        self._stream, self._settings, self._router = stream, settings, router
        self._setup = setup = settings.setup
        self._queue, self._on_clean, self._meters = queue, on_clean, CallMeters()
        rate_hz, speakers, mics = setup.rate_hz, setup.speakers, setup.channels
        self._hop = setup.hop
        self._has_far_port = settings.is_virtual or FAR in settings.wanted
        self._speakers = OutputBuffer(speakers, rate_hz, settings.latency_s, self._has_far_port)
        self._output = OutputBuffer(mics, rate_hz, settings.latency_s, is_steered=True)
        # The reference is what the device was really handed, gaps and changes of speed included.
        self._rings = {MIC: RingBuffer(mics, rate_hz), FAR: RingBuffer(speakers, rate_hz)}
        self._rings[REFERENCE] = self._speakers.played
        self._mic, self._far, reference = (
            RingReader(ring, rate_hz) for ring in self._rings.values()
        )
        self._is_listening = REFERENCE in settings.wanted
        lead_s = LISTENING_LEAD_S if self._is_listening else LEAD_S
        self._pairing = Pairing(self._mic, reference, lead_s)
        self._heard: dict[str, tuple[Port | None, float]] = {}  # by role: from where, and when
        self._frames, self._last_frame = 0, round((settings.duration_s or 0) * rate_hz) or -1
        self._slept_s = 0.0  # when the loudspeakers were last asleep
        self._playback_s = 0.0  # the slowest playback hop since the last capture hop

    def run(self, stopped: Event) -> None:
        """Run until it is stopped, or for the duration, or else to the end of the far end."""
        router, was_playing_on = self._router, None
        while not stopped.is_set() and self._frames != self._last_frame:
            router.update(now_s := router.waker.now_s())
            if router.is_asleep:  # the next application may play elsewhere
                self._meters.reference.silent_hops = 0
            is_new = self._take_in(MIC, now_s)
            if self._is_listening:
                is_new |= self._take_in(REFERENCE, now_s)
            elif router.is_playback_asleep:
                self._wait_for_sound(now_s)
            else:
                self._take_in(FAR, now_s)
            speakers = router.ports.get(SPEAKERS)
            while self._play_hop(speakers, now_s):
                pass
            playing_on = speakers if speakers is self._speakers.port else None
            if is_new or was_playing_on is not self._speakers.port:
                was_playing_on = self._speakers.port
                self._pairing.restart(now_s, self._queued_frames(playing_on, now_s))
            if self._is_listening or self._mic.available >= self._hop:
                self._capture_hops(playing_on, now_s)
            if not self.running.is_set() and self._has_settled():
                self.running.set()
            router.waker.wait(TICK_S / 10 if self._is_mic_away() else router.patience_s)

    def _wait_for_sound(self, now_s: float) -> None:
        """Drop the far end's silence, and wake the loudspeakers for anything else."""
        far, self._slept_s, self._speakers.cuts_only_silence = self._far, now_s, True
        far.skip(far.available)
        self._take_in(FAR, now_s)
        if far.read(frames := far.available).any():
            far.skip(-frames)
            self._router.keep_playback_awake()

    def _capture_hops(self, playing_on: Port | None, now_s: float) -> None:
        router, queued = self._router, self._queued_frames(playing_on, now_s)
        self._speakers.cuts_only_silence &= now_s < self._slept_s + CALL_CATCHES_UP_S
        self._pairing.steer(now_s, queued, self._speakers.xruns + router.input_xruns())
        may_wait = self._is_listening or (playing_on is not None and not router.is_down(SPEAKERS))
        while self._frames != self._last_frame and self._capture_hop(may_wait, now_s):
            pass

    def _queued_frames(self, playing_on: Port | None, now_s: float) -> int:
        """What the loudspeakers hold, if they have gone on playing since they last asked."""
        if playing_on is None:
            return 0
        since_s = min(max(now_s - playing_on.asked_s, 0), REQUEST_S)
        return playing_on.queued_frames() - round(since_s * self._setup.rate_hz)

    def _has_settled(self) -> bool:
        if self._settings.is_persistent:
            return not self._router.snapshot.outage
        return min(self._rings[role].seconds for role in (MIC, REFERENCE)) > SETTLING_S

    def _is_mic_away(self) -> bool:
        return self._settings.is_persistent and self._router.is_down(MIC)

    def _take_in(self, role: str, now_s: float) -> bool:
        """Move what an input has delivered into its ring. Say whether it has just begun to."""
        audio = port.read() if (port := self._router.ports.get(role)) else None
        if audio is None and not (role == MIC and self._is_mic_away()):
            return False
        ring, (earlier, then_s) = self._rings[role], self._heard.get(role, (None, 0.0))
        if audio is None:  # an application may hang on a microphone that gives nothing
            frames, port = round(min(now_s - then_s, TICK_S) * ring.rate_hz), None
            ring.write(np.zeros((ring.channels, frames), np.float32))
        while port and audio is not None:
            ring.write(audio)
            audio, port.has_flowed = port.read(), True
        self._heard[role] = port, now_s
        return port is not earlier or now_s > then_s + LONGEST_S

    def _play_hop(self, port: Port | None, now_s: float) -> bool:
        """Play one hop if the far end and the loudspeakers are ready, and say whether it was."""
        hop, far, began_s = self._hop, self._far, perf_counter()
        longest_s = LONGEST_WAKING_S if self._speakers.cuts_only_silence else LONGEST_S
        if far.available > longest_s * far.rate_hz:
            far.skip(far.available - hop)
            self._speakers.cuts_only_silence = False
        if port is None or port.is_lost or not port.is_ready:
            return False
        if not (far.available >= hop if self._has_far_port else self._speakers.has_room(port)):
            return False
        if self._has_far_port:
            audio = far.read(hop)
            if self._router.is_asleep and audio.any():  # the server may not list what plays it
                self._router.keep_playback_awake()
        else:
            queued_hops = max(port.queued_frames(), 0) // hop + 1
            audio = self._queue.read(hop, queued_hops, not self.running.is_set())
            if self._last_frame < 0 and self._queue.is_finished:
                tail_s = TAIL_S + 2 * self._speakers.target_s
                self._last_frame = self._frames + round(tail_s * far.rate_hz)
        played = self._stream._render(audio)
        self._speakers.write(port, played, now_s, far.available)
        self._playback_s = max(self._playback_s, perf_counter() - began_s)
        return True

    def _capture_hop(self, may_wait: bool, now_s: float) -> bool:
        """Clean one hop if microphone and reference are there, and say whether they were."""
        hop, began_s = self._hop, perf_counter()
        if (paired := self._pairing.take(hop, may_wait)) is None or not self.running.is_set():
            return paired is not None
        mic, reference, slipped = paired
        if slipped:
            self._stream.reference_skipped(slipped)
        mic, clean = self._cancel(mic, reference)
        if (port := self._router.ports.get(OUTPUT)) and port.is_ready:
            if port.is_clocked:
                self._output.write(port, clean, now_s, self._mic.available)
            else:
                clip(clipped := clean.copy())
                port.write(clipped)
        self._meters.add_audio(mic, reference, clean)
        kept = hop if self._last_frame < 0 else min(hop, self._last_frame - self._frames)
        self._frames += kept
        self._on_clean(clean[:, :kept].copy())
        if self.to_record is not None or self.recent.wanted_hops:
            latency = self._stream.capture_latency
            recorded = RecordedHop(mic[:, :kept], reference[:, :kept], clean[:, :kept], latency)
            if self.to_record is not None:
                self.to_record.put(recorded)
            if self.recent.wanted_hops:
                self.recent.add(recorded)
        busy_s, self._playback_s = self._playback_s + perf_counter() - began_s, 0.0
        self._meters.add_load(busy_s * self._setup.rate_hz / hop)
        return True

    def _cancel(self, mic: Audio, reference: Audio) -> tuple[Audio, Audio]:
        """Return both muted if need be, so that no stage and no recording holds what is said."""
        if not self._silence.has_reached(is_muted := self.is_muted):
            gain = 1 - self._silence.advance(self._hop, is_muted)
            return mic * gain, self._stream.cancel(mic * gain, reference) * gain
        if is_muted:  # new zeros, since a product would keep each sample's sign
            self._stream.cancel(mic := np.zeros_like(mic), reference)
            return mic, np.zeros_like(mic)
        return mic, self._stream.cancel(mic, reference)

    def status(self) -> Status:
        meters = self._meters
        gaps = self._speakers.xruns + self._output.xruns + self._router.input_xruns()
        return Status(
            seconds=self._frames / self._setup.rate_hz,
            mic_db=meters.mic.db,
            reference_db=meters.reference.db,
            clean_db=meters.clean.db,
            xruns=gaps + sum(queue.losses for queue in (self._pairing, self.to_record) if queue),
            load=meters.load,
            load_p999=meters.load_quantile(0.999),
            reference_dead=meters.reference_dead,
            mic_clipping=meters.mic_clipping,
            playing=self._queue.is_playing,
            played_s=self._queue.played_frames / self._setup.rate_hz,
            muted=self.is_muted,
            **asdict(self._stream.stats),
        )

    def warnings(self) -> list[str]:
        return [
            *(f"{fault}." for fault in self._stream.stats.faults),
            *[DEAD_REFERENCE] * self._meters.reference_dead,
            *[CLIPPING] * self._meters.mic_clipping,
            *[HELD_BACK] * self._stream._is_held_back,
            *[monitor.WARNING] * self._stream._has_monitor,
        ]


class LevelMeter:
    """The recent level of one signal, and how long it has been silent from its start."""

    def __init__(self) -> None:
        self._power = self.energy = 0.0  # lately, and of the last hop
        self.silent_hops = 0.0  # minus infinity once it has had any sound

    def add(self, audio: Audio) -> None:
        self.energy = energy_of(audio)
        power = self.energy / audio.size
        power = power if power < inf else 0.0
        self._power += (power - self._power) / LEVEL_MEMORY_HOPS
        self.silent_hops = self.silent_hops + 1 if power < SILENT_POWER else -inf

    @property
    def db(self) -> float:
        return 10 * log10(self._power + 10 ** (FLOOR_DB / 10))


class CallMeters:
    """Measures the levels, the clipping and the processing load of a call."""

    def __init__(self) -> None:
        self.mic, self.reference, self.clean = LevelMeter(), LevelMeter(), LevelMeter()
        self.load = 0.0
        self._clipping_hops = 0
        self._loads = np.zeros(LOAD_STEPS * HIGHEST_LOAD + 1, np.int64)

    def add_audio(self, mic: Audio, reference: Audio, clean: Audio) -> None:
        self.mic.add(mic)
        self.reference.add(reference)
        self.clean.add(clean)
        may_clip = self.mic.energy >= CLIPPING_SAMPLES * CLIPPING_LEVEL**2  # it is quicker to ask
        clipped = may_clip and np.count_nonzero(np.abs(mic) >= CLIPPING_LEVEL) >= CLIPPING_SAMPLES
        self._clipping_hops = CLIPPING_SHOWN_HOPS if clipped else self._clipping_hops - 1

    def add_load(self, load: float) -> None:
        self.load += (load - self.load) / LOAD_MEMORY_HOPS
        self._loads[int(min(load, HIGHEST_LOAD) * LOAD_STEPS)] += 1

    def load_quantile(self, share: float) -> float:
        """The load that this share of all hops stayed under, rounded up to a step."""
        counts = self._loads.cumsum()
        return (int(counts.searchsorted(share * counts[-1])) + 1) / LOAD_STEPS

    @property
    def reference_dead(self) -> bool:
        return self.reference.silent_hops >= DEAD_HOPS

    @property
    def mic_clipping(self) -> bool:
        return self._clipping_hops > 0
