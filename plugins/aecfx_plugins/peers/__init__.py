"""Other projects' algorithms as plugins. Each loads its library only when it is opened."""

from aecfx_plugins.peers.aec3 import Aec3
from aecfx_plugins.peers.rnnoise import RnNoise
from aecfx_plugins.peers.speex import Speex

PEERS = (Aec3, RnNoise, Speex)
