"""aecfx beside WebRTC AEC3 and SpeexDSP, on audio that you name. See docs/performance.md."""
