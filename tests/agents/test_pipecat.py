"""The filters in a real pipeline, whose transport is a simulated desk."""

import asyncio

import numpy as np
import pytest
from pipecat.audio.mixers.base_audio_mixer import BaseAudioMixer
from pipecat.frames import frames
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineWorker
from pipecat.processors.frame_processor import FrameProcessor
from pipecat.transports.base_input import BaseInputTransport
from pipecat.transports.base_output import BaseOutputTransport
from pipecat.transports.base_transport import BaseTransport, TransportParams
from pipecat.workers.runner import WorkerRunner


class Microphone(BaseInputTransport):
    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)


class Loudspeaker(BaseOutputTransport):
    """Like a browser, it takes audio ahead of time, and throws it away at an interruption."""

    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)

    async def write_audio_frame(self, frame):
        self.desk.buffer += frame.audio
        while self._params.audio_out_mixer and len(self.desk.buffer) > self.desk.voice_hz // 2:
            await asyncio.sleep(0)  # a mixer never runs dry, so it is held to 250 ms ahead
        return True

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if isinstance(frame, frames.InterruptionFrame):
            self.desk.buffer.clear()


class Transport(BaseTransport):
    def __init__(self, params):
        super().__init__()
        self._input, self._output = Microphone(params), Loudspeaker(params)

    def input(self):
        return self._input

    def output(self):
        return self._output


class Recogniser(FrameProcessor):
    def __init__(self):
        super().__init__()
        self.heard = asyncio.Queue()

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if isinstance(frame, frames.InputAudioRawFrame):
            self.heard.put_nowait(frame.audio)
        else:
            await self.push_frame(frame, direction)


class Radio(BaseAudioMixer):
    def __init__(self, programme):
        self.samples, self.is_on = np.frombuffer(programme, "<i2"), False

    async def start(self, sample_rate):
        self.is_on = True

    async def stop(self):
        self.is_on = False

    async def process_frame(self, frame):
        self.is_on = frame.enable

    async def mix(self, audio):
        voice = np.frombuffer(audio, "<i2")
        self.samples = np.roll(self.samples, -len(voice))
        return (voice + self.is_on * self.samples[: len(voice)]).tobytes()


class Call:
    def __init__(self, desk, is_watched=True, mixer=None):
        params = TransportParams(audio_in_enabled=True, audio_out_enabled=True)
        params.audio_out_mixer = mixer
        example = desk.run_example("pipecat", params=params, Transport=Transport)
        self.desk, self.echo, self.recogniser = desk, example["echo"], Recogniser()
        self.transport = example["transport"] if is_watched else Transport(params)
        self.transport.output().desk = desk

    def run(self, script):
        async def main():
            stages = [self.transport.input(), self.recogniser, self.transport.output()]
            self.worker, started = PipelineWorker(Pipeline(stages)), asyncio.Event()
            self.worker.add_event_handler("on_pipeline_started", lambda *_: started.set())
            runner = WorkerRunner(handle_sigint=False)
            await runner.add_workers(self.worker)
            running = asyncio.create_task(runner.run())
            await started.wait()
            await script(self)
            await self.worker.cancel()
            await running

        asyncio.run(asyncio.wait_for(main(), 120))

    async def send(self, frame):
        await self.worker.queue_frame(frame)
        await asyncio.sleep(0.3)

    async def say(self, seconds, voice=0):
        sentence = self.desk.sentence(seconds, voice)
        await self.send(frames.TTSAudioRawFrame(sentence, self.desk.voice_hz, 1))
        while len(self.desk.buffer) < 0.9 * len(sentence):
            await asyncio.sleep(0.01)

    async def wait(self, seconds, until=lambda: False):
        for _ in range(round(seconds / self.desk.step_s)):
            frame = frames.InputAudioRawFrame(self.desk.step(), self.desk.mic_hz, 1)
            await self.transport.input().push_audio_frame(frame)
            self.desk.clean += await self.recogniser.heard.get()
            if until():
                return


@pytest.mark.parametrize("is_watched", [True, False])
def test_the_echo_goes_also_after_an_interruption_has_cleared_the_buffers(desk, is_watched):
    async def script(call):
        await call.say(12)
        await call.wait(4)
        assert not call.echo.stats.interrupting
        desk.talk(1.5)
        await call.wait(1, until=lambda: call.echo.stats.interrupting)
        assert desk.now_s < 4.6
        await call.send(frames.InterruptionFrame())
        await call.wait(6 - desk.now_s)
        await call.say(4, voice=1)
        await call.wait(4)

    Call(desk, is_watched).run(script)
    assert desk.drop_db(1, 4) > 30
    assert abs(desk.drop_db(4.9, 5.5)) < 1.5 or not is_watched
    assert (desk.drop_db(6, 10) > 25) == is_watched


def test_the_input_filter_can_be_switched_off_and_on(desk):
    async def script(call):
        await call.say(6)
        for is_enabled in (True, False, True):
            await call.send(frames.FilterEnableFrame(is_enabled))
            await call.wait(2)

    Call(desk).run(script)
    assert (desk.drop_db(2, 4), desk.drop_db(4, 6) > 30) == (0, True)


def test_the_volume_acts_after_the_filter_and_is_followed(desk):
    async def script(call):
        for volume in (1, 0.25, 0, 1):
            await call.send(frames.VolumeFrame(volume))
            await call.say(3)
            peaks.append(np.abs(np.frombuffer(bytes(desk.buffer), "<i2")).max())
            await call.wait(3, until=lambda: flags.append(call.echo.stats.interrupting))

    peaks, flags = [], []
    Call(desk).run(script)
    assert np.divide(peaks, peaks[0]) == pytest.approx([1, 0.25, 0, 1], abs=0.01)
    assert desk.drop_db(9, 12) > 30
    assert not any(flags)


@pytest.mark.parametrize("by_destination", [False, True])
def test_the_echo_of_a_mixer_goes_too(desk, by_destination):
    async def script(call):
        await call.wait(4, until=lambda: flags.append(call.echo.stats.interrupting))
        await call.send(frames.TTSAudioRawFrame(desk.sentence(2), desk.voice_hz, 1))
        await call.wait(3, until=lambda: flags.append(call.echo.stats.interrupting))
        await call.send(frames.MixerEnableFrame(False))
        await call.wait(0.1)
        assert not radio.is_on

    flags, radio = [], Radio(desk.sentence(8, voice=1))
    Call(desk, mixer={None: radio} if by_destination else radio).run(script)
    assert min(desk.drop_db(2, 4), desk.drop_db(4, 7)) > 30
    assert not any(flags)
