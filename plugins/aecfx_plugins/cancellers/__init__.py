"""The classical cancellers."""

from aecfx_plugins.cancellers.block_nlms import BlockNlms
from aecfx_plugins.cancellers.fast_rls import FastRls
from aecfx_plugins.cancellers.mixed_band import MixedBand
from aecfx_plugins.cancellers.nlms import Nlms
from aecfx_plugins.cancellers.projection import Projection

__all__ = ["BlockNlms", "FastRls", "MixedBand", "Nlms", "Projection"]
