"""The JSON schema of a preset, for the plugins that are installed."""

from typing import Any

from pydantic.json_schema import models_json_schema

from aecfx.core.limits import MAX_PLUGINS
from aecfx.core.plugin import Plugin
from aecfx.core.stage import LONGEST_LABEL
from aecfx.core.validation import fits
from aecfx.engine.containers.base import NESTED_PLUGIN
from aecfx.host.presets.reading import SIDES, VERSIONS
from aecfx.host.registry import installed

PLUGIN = {"$ref": "#/$defs/plugin"}


def schema() -> dict[str, Any]:
    kinds = [claim.item for claim in installed().claims()]
    references, shared = models_json_schema([(kind, "validation") for kind in kinds])
    entry = {
        "type": "object",
        "properties": {
            "plugin": {"enum": [kind.name for kind in kinds]},
            "params": {"type": "object"},
            "label": {"type": "string", "pattern": "^[^=]+$", "maxLength": LONGEST_LABEL},
            "bypass": {"type": "boolean"},
            "package": {"type": "string"},
        },
        "required": ["plugin"],
        "additionalProperties": False,
        "allOf": [
            {
                "if": {"properties": {"plugin": {"const": kind.name}}, "required": ["plugin"]},
                "then": {"properties": {"params": references[kind, "validation"]}},
            }
            for kind in kinds
        ],
    }
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "aecfx preset",
        "type": "object",
        "properties": {
            "$schema": {"type": "string"},
            "version": {"enum": [*VERSIONS]},
            "description": {"type": "string"},
            **{side: _side(side, kinds) for side in SIDES},
        },
        "required": ["version"],
        "additionalProperties": False,
        "$defs": {"plugin": entry, **_linked(shared["$defs"])},
    }


def _side(side: str, kinds: list[type[Plugin]]) -> dict[str, Any]:
    names = {"plugin": {"enum": [kind.name for kind in kinds if fits(kind, side)]}}
    return {"type": "array", "maxItems": MAX_PLUGINS, "items": {**PLUGIN, "properties": names}}


def _linked(node: Any) -> Any:
    """pydantic allows no reference to a definition that is not its own, so they are put in here."""
    if isinstance(node, list):
        return [_linked(item) for item in node]
    if isinstance(node, dict):
        return PLUGIN if node == NESTED_PLUGIN else {k: _linked(v) for k, v in node.items()}
    return node
