"""Adapters for voice-agent frameworks: `aecfx.agents.pipecat` and `aecfx.agents.livekit`."""
