"""A preset's bytes as JSON values, with the line on which each one stands."""

import json
import re
from dataclasses import dataclass, field
from typing import Any

from aecfx._util.wording import printable, quoted
from aecfx.core.limits import MAX_NESTING, MAX_PRESET_BYTES, MAX_PRESET_VALUES
from aecfx.errors import AecfxError, LimitError, PresetError

Place = tuple[str | int, ...]  # the keys and indices that lead to a value

MAX_BRACKETS = 4 * MAX_NESTING + 16  # a container opens four; the rest is for parameters
MAX_NUMBER_CHARACTERS = 400
TOKEN = re.compile(r'"(?:[^"\\\n]++|\\.)*+"|[\[\]{},:"]|[^\s\[\]{},:"]++')
LITERAL = re.compile(r"true|false|null|-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?", re.ASCII)
CLOSERS = {"]": "[", "}": "{"}


@dataclass
class _Open:
    """A list or an object that the scan is inside of."""

    bracket: str
    key: str | int = 0
    keys: set[str] = field(default_factory=set)


class Source:
    """Strict JSON in any Unicode encoding. `origin` names it in messages."""

    def __init__(self, data: bytes | str, origin: str) -> None:
        self._origin = printable(origin)
        if len(data) > MAX_PRESET_BYTES:
            raise LimitError(
                f"{self._origin} is over {MAX_PRESET_BYTES >> 20} MiB, the limit for a preset. "
                "Check that it is one, and keep long impulse responses in files of their own."
            )
        text = data if isinstance(data, str) else self._decoded(data)
        self._text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
        self._offsets: dict[Place, int] = {}
        if not self._text.strip():
            raise PresetError(f"{self._origin} is empty. `aecfx presets default` prints a preset.")
        self._scan()
        try:
            self.value: Any = json.loads(self._text)
        except json.JSONDecodeError as error:
            cure = "Check the commas, quotes and brackets there; write a backslash as \\\\."
            if error.pos >= len(self._text.rstrip()):
                cure = "The file ends too soon: close its brackets."
            problem = f"this is not JSON ({error.msg.removesuffix(' at')}). {cure}"
            raise self._error_at(error.pos, problem) from None

    def error(self, place: Place, problem: str, kind: type[AecfxError] = PresetError) -> AecfxError:
        """An error that gives the file, the line and the place of a value."""
        path = "".join(f"[{key}]" if isinstance(key, int) else f".{key[:40]}" for key in place)
        while place and place not in self._offsets:
            place = place[:-1]
        where = f"{self._origin}, line {self._line(self._offsets.get(place, 0))}"
        where += f", {printable(path[1:])}" if path else ""
        vars(error := kind(f"{where}: {problem}"))["problem"] = problem
        return error

    def _line(self, offset: int) -> int:
        return self._text.count("\n", 0, offset) + 1

    def _error_at(
        self, offset: int, problem: str, kind: type[AecfxError] = PresetError
    ) -> AecfxError:
        return kind(f"{self._origin}, line {self._line(offset)}: {problem}")

    def _decoded(self, data: bytes) -> str:
        encoding = json.detect_encoding(data)  # by the byte-order mark, or by the zero bytes
        try:
            return data.decode(encoding)
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            raise PresetError(
                f"{self._origin}, line {line}: this is not {encoding.removesuffix('-sig').upper()} "
                "text. A preset is a JSON file: save it as UTF-8."
            ) from None

    def _scan(self) -> None:
        """Note where each value stands, and name what `json` would miss or explain badly."""
        inside: list[_Open] = []
        before, values = "", 0
        previous_offset = 0
        for match in TOKEN.finditer(self._text):
            token, offset = match[0], match.start()
            if token in CLOSERS:
                if before == ",":
                    problem = f"JSON allows no trailing comma. Remove the one before '{token}'."
                    raise self._error_at(previous_offset, problem)
                if not inside or inside.pop().bracket != CLOSERS[token]:
                    return  # `json` reports it
            elif token in ",:":
                if before in ",:[{" or not inside:
                    return
                if token == "," and isinstance(inside[-1].key, int):
                    inside[-1].key += 1
            elif inside and inside[-1].bracket == "{" and before in "{,":
                self._check_key(token, offset, inside[-1])
                self._offsets[tuple(level.key for level in inside)] = offset
            else:
                values += 1
                self._offsets.setdefault(tuple(level.key for level in inside), offset)
                if token in "[{":
                    inside.append(_Open(token))
                else:
                    self._check_scalar(token, offset)
                self._check_limits(values, len(inside), offset)
            before, previous_offset = token, offset

    def _check_key(self, token: str, offset: int, level: _Open) -> None:
        self._check_scalar(token, offset)
        try:
            level.key = key = str(json.loads(token))
        except ValueError:
            raise self._error_at(offset, f"{quoted(token)} cannot be a key. Correct it.") from None
        if key in level.keys:
            raise self._error_at(offset, f"the key {quoted(key)} is repeated. Keep one of the two.")
        level.keys.add(key)

    def _check_scalar(self, token: str, offset: int) -> None:
        if token == '"':
            raise self._error_at(offset, "a string is not closed on its line. Add the quote.")
        if token[0] == '"' or (len(token) <= MAX_NUMBER_CHARACTERS and LITERAL.fullmatch(token)):
            return
        if re.search("//|/\\*|#", token):
            problem = 'JSON has no comments. Remove this one, or move it to "description".'
        else:
            problem = (
                f"{quoted(token)} is not JSON. Put keys and text in straight double quotes, and "
                "write other values as 0.5, true, false or null."
            )
        raise self._error_at(offset, problem)

    def _check_limits(self, values: int, depth: int, offset: int) -> None:
        if values > MAX_PRESET_VALUES:
            problem = f"a preset holds at most {MAX_PRESET_VALUES} values. Shorten its lists."
            raise self._error_at(offset, problem, LimitError)
        if depth > MAX_BRACKETS:
            problem = f"containers nest at most {MAX_NESTING} deep. Flatten the chain."
            raise self._error_at(offset, problem, LimitError)
