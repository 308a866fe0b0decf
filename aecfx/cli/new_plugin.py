"""The command `new-plugin`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aecfx._system import shell_word
from aecfx._wording import printable, quoted
from aecfx.cli.options import NumberRange
from aecfx.cli.output import say, show
from aecfx.core.limits import MAX_RATE_HZ, MIN_RATE_HZ

if TYPE_CHECKING:
    from aecfx.testing.models.trial import ModelFindings

MODEL_KINDS = ("model", "spectral-model")
SAMPLES = click.IntRange(1, 1 << 16)
OPTION_WIDTH = 40  # of the column of options in the list of assumptions


def _by_name(flag: str, value: str, text: str) -> Callable[[Any], Any]:
    """Return an option that describes one input or output of a model, and may be repeated."""

    def split(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
        for each in given:
            if "=" not in each:
                raise click.BadParameter(f"{quoted(each)} has no '='. Write NAME={value}.")
        return dict(each.rpartition("=")[::2] for each in given)

    return click.option(flag, multiple=True, metavar=f"NAME={value}", callback=split, help=text)


@click.command("new-plugin")
@click.argument("name")
@click.option(
    "--kind",
    type=click.Choice(["decorrelator", "canceller", "effect", *MODEL_KINDS]),
    help="Which working example to start from.  [default: effect, or what --model takes]",
)
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="A new or empty folder to write to.  [default: NAME]",
)
@click.option(
    "--model",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    metavar="FILE.onnx",
    help="Your own model, to run and to package. The options below describe it.",
)
@click.option("--rate", type=click.IntRange(MIN_RATE_HZ, MAX_RATE_HZ), help="Its rate in Hz.")
@click.option("--hop", type=SAMPLES, help="The samples from one spectrum or call to the next.")
@click.option("--fft", type=SAMPLES, help="The length of its FFT.")
@click.option("--window", metavar="NAME", help="sqrt-hann, hann, hamming, vorbis or rectangular.")
@click.option("--window-length", type=SAMPLES, help="The window's length, up to the FFT's.")
@click.option("--latency", type=click.IntRange(0, 1 << 16), help="The samples by which it is late.")
@click.option("--scale", type=NumberRange(1e-6, 1e10), help="Its value for full scale.")
@_by_name(
    "--input",
    "SOURCE:FEATURE",
    "What an input takes: a number, or signal, reference, echo or mic, as waveform, complex, real, "
    "imag, magnitude, phase, power, log-magnitude or log10-power. Join several with commas.",
)
@_by_name("--state", "OUTPUT", "The output that is this input's next value.")
@_by_name(
    "--returns",
    "FORM",
    "The output with the result: waveform, overlap-add, spectrum, magnitude, mask or complex-mask.",
)
@_by_name("--shape", "SIZES", "An input's whole shape, such as 1,257,1,2, for its dynamic axes.")
@_by_name("--axes", "ORDER", "The order of the values in a tensor, such as time,bins,parts.")
def new_plugin(
    name: str, kind: str | None, output: Path | None, model: Path | None, **described: Any
) -> None:
    """Write an installable package with a working plugin, or with your ONNX model."""
    from aecfx.testing.templates import check_package, write_package

    if model and kind not in (None, *MODEL_KINDS):
        raise click.UsageError("--model needs --kind model or --kind spectral-model.")
    if not model and (given := [key for key in described if described[key] not in (None, {})]):
        raise click.UsageError(f"--{given[0].replace('_', '-')} describes a model. Add --model.")
    folder, found = output or Path(name), None
    if model:
        from aecfx.testing.models.trial import examine
        from aecfx.testing.models.wiring import ModelOptions

        check_package(name, folder)  # before the trial, which takes a while
        found = examine(model, ModelOptions(**described), kind)
        kind = "spectral-model" if found.model.wiring.fft else "model"
    kind = kind or "effect"
    algorithm = write_package(name, kind, folder, found.model if found else None)
    if found:
        _show_findings(found)
    place = shell_word(str(folder) if folder.is_absolute() else f"./{folder}")
    show(
        f"Wrote the {kind} {name}. The algorithm is in {algorithm}. Next:\n\n"
        f"  pip install -e {place}\n"
        f"  aecfx plugins --check {name}\n"
        f"  aecfx compare default {name}"
    )


def _show_findings(found: "ModelFindings") -> None:
    for name, (output, _) in found.model.wiring.states.items():
        show(f"The input {quoted(name)} is state, which {quoted(output)} renews.")
    if found.assumed:
        show(
            "\nThe model does not state the following, so aecfx assumed it. Compare it with how\n"
            "it was trained. To change a line, delete the new folder and add that option.\n"
        )
        width = min(max(map(len, found.assumed)), OPTION_WIDTH)
        for option, meaning in found.assumed.items():
            show(printable(f"  {option:{width}}  # {meaning}"))
        show("")
    for warning in found.warnings:
        say(f"Warning: {warning}")
