"""Settings such as `kalman.tail_ms=400`."""

import json
from typing import Any

from aecfx._util.wording import quoted
from aecfx.errors import ParameterError

_WORDS = {"true": True, "false": False, "null": None, "none": None}


def parsed_setting(setting: str) -> tuple[str, Any]:
    target, equals, text = setting.partition("=")
    if not (equals and all(target.strip().rpartition("."))):
        raise ParameterError(
            f"{quoted(setting)} is not a setting. Write PLUGIN.PARAMETER=VALUE, "
            "such as kalman.tail_ms=400. A label may stand for the plugin."
        )
    return target, _value(text.strip())


def _value(text: str) -> Any:
    """JSON, or a number or truth value as people type it, or else the text itself."""
    for parse in (json.loads, float):
        try:
            return parse(text)
        except (ValueError, RecursionError):
            continue
    return _WORDS.get(text.casefold(), text)
