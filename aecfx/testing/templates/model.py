from functools import cache
from pathlib import Path

import numpy as np
import onnxruntime
import pydantic

import aecfx

PACKAGED_MODEL = Path(__file__).with_name("model.onnx")
LATENCY_FRAMES = 0  # of the model; with overlapping frames, that is the frame less the hop
AUDIO_INPUTS = {"signal": "signal", "reference": "reference", "echo": "echo"}  # its name: ours


class MyPlugin(aecfx.CapturePlugin):
    """Streams an ONNX model, a hop at a time, with a state for each microphone.

    The model takes `signal`, and may take `reference` and `echo`. Any other input is state, which
    starts as zeros. Its outputs are the clean signal and then the next state, in the same order.
    """

    name = "my-plugin"
    interface = 2
    rates_hz = (16_000,)
    external_files = ("model",)
    model: Path | None = pydantic.Field(None, description="Another file than the packaged one.")

    def open(self, setup: aecfx.Setup) -> aecfx.CaptureProcessor:
        return _Streaming(_session(self.model or PACKAGED_MODEL), setup)


@cache  # streams share the weights
def _session(path: Path) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    try:
        return onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    except Exception as error:
        raise aecfx.ParameterError(f"{path} did not load ({error}). Name an ONNX file.") from None


class _Streaming(aecfx.CaptureProcessor):
    latency = LATENCY_FRAMES

    def __init__(self, session: onnxruntime.InferenceSession, setup: aecfx.Setup) -> None:
        given = {
            x.name: [n if type(n) is int else 1 for n in x.shape] for x in session.get_inputs()
        }
        self.session, self.audio = session, {n: given[n] for n in given if n in AUDIO_INPUTS}
        zeros = {
            n: np.zeros(shape, np.float32) for n, shape in given.items() if n not in self.audio
        }
        hops = {max(shape) for shape in self.audio.values() if max(shape) == np.prod(shape)}
        if len(hops) != 1 or len(session.get_outputs()) != 1 + len(zeros):
            raise aecfx.ParameterError(
                f"The model's inputs are {given}. Name those that are waveforms in AUDIO_INPUTS. "
                "If it takes spectra, start from `aecfx new-plugin --kind spectral-model`."
            )
        self.hop, self.states = hops.pop(), [zeros] * setup.channels

    def process(self, capture: aecfx.Capture) -> None:
        echo = np.zeros_like(capture.signal) if capture.echo is None else capture.echo
        reference, clean = capture.reference.mean(axis=0), np.empty_like(capture.signal)
        for mic, state in enumerate(self.states):
            audio = {"signal": capture.signal[mic], "reference": reference, "echo": echo[mic]}
            inputs = {n: audio[AUDIO_INPUTS[n]].reshape(shape) for n, shape in self.audio.items()}
            output, *next_state = self.session.run(None, inputs | state)
            clean[mic], self.states[mic] = output.ravel(), dict(zip(state, next_state, strict=True))
        capture.signal = clean
