"""Which input gives back what an output plays. PortAudio does not say, so the names must."""

import re

from aecfx.live.device import Kind

# Both ends of a virtual cable give the same groups.
CABLES = [
    r"(cable(?:-[a-d])?|hi-fi cable) (?:input|output|in \d+ch)",  # VB-Audio, on Windows
    r"(line \d+) \((virtual)",  # Virtual Audio Cable
    r"(blackhole.*|soundflower.*|vb-cable.*|loopback audio.*)",  # on macOS
]
ALSA_LOOPBACK = r"loopback: .*\(hw:(\d+),([01])\)"  # what device 0 plays, device 1 gives
STEREO_MIX = r"(?:stereo ?mix|what u hear|wave out mix).*?(\(.*)"


def cable_of(name: str, kind: Kind) -> str | None:
    for pattern in CABLES:
        if found := re.match(pattern, name.casefold()):
            return " ".join(found.groups())
    if found := re.match(ALSA_LOOPBACK, name.casefold()):
        return f"loopback {found[1]},{int(found[2]) ^ (kind == 'input')}"
    return None


def mixed_from(name: str, outputs: list[str]) -> str | None:
    """For a sound card's own copy of what it plays, the first output of that card."""
    found = re.match(STEREO_MIX, name.casefold())
    return next((one for one in outputs if found and one.casefold().endswith(found[1])), None)
