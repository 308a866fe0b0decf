"""A PulseAudio or pipewire-pulse server, through `pactl`."""

import os
import re
import subprocess
from dataclasses import dataclass, field
from typing import Any

from aecfx.errors import MissingDependencyError, RunError

ANSWER_S = 3.0
OWNER, ROLE = "aecfx.owner", "aecfx.role"  # the properties that mark a run's streams

_HEADING = re.compile(r"\S.* #(\d+)")
_FIELD = re.compile(r"\t(\w[^:]*): ?(.*)")
_PROPERTY = re.compile(r'\t\t(\S+) = "(.*)"')


@dataclass
class Entry:
    """A sink, a source, a stream or a module: its fields and its properties in one mapping."""

    index: str
    facts: dict[str, str] = field(default_factory=dict)

    def __getitem__(self, name: str) -> str:
        return self.facts.get(name, "")


def start(*arguments: str, **pipes: Any) -> "subprocess.Popen[str]":
    """Run pactl untranslated, and out of the reach of Ctrl-C, which must not stop a clean-up."""
    try:
        return subprocess.Popen(
            ["pactl", *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            env={**os.environ, "LC_ALL": "C"},
            process_group=0,  # a new session would be scheduled apart, and slowly under load
            **pipes,
        )
    except FileNotFoundError:
        raise MissingDependencyError(
            "pactl is not installed. It comes with the package pulseaudio-utils, on Linux only."
        ) from None


def pactl(*arguments: str, timeout_s: float = ANSWER_S) -> str:
    with start(*arguments, stderr=subprocess.PIPE) as process:
        try:
            answer, complaint = process.communicate(timeout=timeout_s)
        except subprocess.TimeoutExpired:
            process.kill()
            answer, complaint = "", "no answer"
    if process.returncode:
        raise RunError(
            f"The sound server failed at `pactl {arguments[0]}`: {' '.join(complaint.split())}. "
            "Check that PulseAudio or pipewire-pulse is running."
        )
    return answer


def listed(kind: str) -> list[Entry]:
    """`kind` is sinks, sources, sink-inputs, source-outputs or modules."""
    return parse(pactl("list", kind))


def parse(listing: str) -> list[Entry]:
    # The text form, because pactl's JSON is recent and garbles names that are not ASCII.
    entries: list[Entry] = []
    for line in listing.splitlines():
        if heading := _HEADING.fullmatch(line):
            entries.append(Entry(heading[1]))
        elif entries and (fact := _FIELD.fullmatch(line) or _PROPERTY.fullmatch(line)):
            entries[-1].facts.setdefault(fact[1], fact[2])
    return entries


def defaults() -> dict[str, str]:
    """The names of the default source and sink, by "input" and "output"."""
    facts = dict(line.partition(": ")[::2] for line in pactl("info").splitlines())
    return {
        "input": os.environ.get("PULSE_SOURCE") or facts.get("Default Source", ""),
        "output": os.environ.get("PULSE_SINK") or facts.get("Default Sink", ""),
    }
