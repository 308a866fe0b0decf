"""Any setting within the bounds runs, at any rate and channel count, or is refused in words."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import aecfx
from aecfx import Chain
from aecfx_plugins import cancellers, decorrelators

KINDS = [getattr(group, name) for group in (decorrelators, cancellers) for name in group.__all__]
LONGEST_TAIL_MS = 4  # longer ones only take longer


def edges(name, schema):
    """The lowest and the highest value that a parameter's schema allows."""
    schema = schema.get("anyOf", [schema])[0]
    if schema["type"] == "boolean":
        return [False, True]
    if name in ("alpha", "delta_r", "depth") and "maximum" not in schema:  # a curve
        return [0, [[0, 0.05], [50, 0], [51, 0.05]]]
    lowest = schema["minimum"] if "minimum" in schema else schema["exclusiveMinimum"] + 1e-9
    highest = schema["maximum"] if "maximum" in schema else schema["exclusiveMaximum"] - 1e-9
    return [lowest, LONGEST_TAIL_MS if name.endswith("tail_ms") else highest]


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.name)
@settings(max_examples=12)
@given(data=st.data(), rate=st.sampled_from([8000, 11_025, 96_000]), speakers=st.integers(1, 8))
def test_the_edges_of_every_parameter_work(kind, data, rate, speakers):
    schemas = kind.model_json_schema()["properties"]
    plugin = kind(
        **{name: data.draw(st.sampled_from(edges(name, s))) for name, s in schemas.items()}
    )
    chain = Chain([plugin]) if isinstance(plugin, aecfx.Decorrelator) else Chain([], [plugin])
    if getattr(plugin, "forgetting", None) == 0.5 and not getattr(plugin, "low_order", None):
        with pytest.raises(aecfx.AecfxError, match="unstable"):
            chain.stream(rate, speakers=8)
        return
    stream = chain.stream(rate, speakers=speakers, mics=2)
    far = np.random.default_rng(0).uniform(-1, 1, (speakers, 9000)).astype(np.float32)
    far[:, :1000] = far[:, 4000:6000] = 0
    played = stream.play(far)
    assert np.isfinite(stream.cancel(np.roll(played[[0, -1]], 1, axis=1) + 1e-3, played)).all()
    assert stream.stats.faults == ()
