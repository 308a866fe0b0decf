"""Devices without a sound server: Windows, macOS, and bare ALSA."""
