from functools import cache
from pathlib import Path

import numpy as np
import onnxruntime
import pydantic

import aecfx
from aecfx.dsp import Stft

PACKAGED_MODEL = Path(__file__).with_name("model.onnx")
HOP, WINDOW = 160, np.sqrt(np.hanning(320 + 1)[:-1])  # as the model was trained
LATE_HOPS = 0  # by which the model looks ahead
AUDIO_INPUTS = {"signal": "signal", "reference": "reference", "echo": "echo"}  # its name: ours


class MyPlugin(aecfx.CapturePlugin):
    """Streams an ONNX model, a spectrum at a time, with a state for each microphone.

    A spectrum is a real and an imaginary part for each bin. Any input that is not audio is state,
    which starts as zeros. The outputs are the clean spectrum and then the next state, in order.
    """

    name = "my-plugin"
    interface = 3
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
    hop, latency = HOP, len(WINDOW) - HOP + LATE_HOPS * HOP

    def __init__(self, session: onnxruntime.InferenceSession, setup: aecfx.Setup) -> None:
        given = {
            x.name: [n if type(n) is int else 1 for n in x.shape] for x in session.get_inputs()
        }
        self.session, self.audio = session, {n: given[n] for n in given if n in AUDIO_INPUTS}
        zeros = {
            n: np.zeros(shape, np.float32) for n, shape in given.items() if n not in self.audio
        }
        bins, sizes = len(WINDOW) // 2 + 1, {np.prod(shape) for shape in self.audio.values()}
        if sizes != {2 * bins} or len(session.get_outputs()) != 1 + len(zeros):
            raise aecfx.ParameterError(
                f"The model's inputs are {given}. Name its audio in AUDIO_INPUTS, and set WINDOW "
                f"so that each is a spectrum, which now has {bins} bins of two parts."
            )
        self.states = [zeros] * setup.channels
        self.stfts = {n: Stft(setup.channels, HOP, window=WINDOW) for n in ("signal", "echo")}
        self.stfts["reference"] = Stft(1, HOP, window=WINDOW)

    def process(self, capture: aecfx.Capture) -> None:
        echo = np.zeros_like(capture.signal) if capture.echo is None else capture.echo
        audio = {"signal": capture.signal, "echo": echo}
        audio["reference"] = capture.reference.mean(axis=0, keepdims=True)
        spectra = {n: self.stfts[n].analyse(x).astype(np.complex64) for n, x in audio.items()}
        clean = np.empty_like(spectra["signal"])
        for mic, state in enumerate(self.states):
            own = {name: each[mic % len(each)].view(np.float32) for name, each in spectra.items()}
            inputs = {n: own[AUDIO_INPUTS[n]].reshape(shape) for n, shape in self.audio.items()}
            output, *next_state = self.session.run(None, inputs | state)
            clean[mic] = output.ravel().view(np.complex64)
            self.states[mic] = dict(zip(state, next_state, strict=True))
        capture.signal = self.stfts["signal"].synthesise(clean)
