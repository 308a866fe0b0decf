"""pedalboard's builds for x86-64 Linux kill the interpreter on a processor that is too old.

All need AVX, and some releases need whatever the machine that built them had.
"""

import os
import platform
import signal
import subprocess
import sys
from functools import cache

from aecfx.errors import MissingDependencyError


def check_processor() -> None:
    if "pedalboard" not in sys.modules and (lack := _lack()):
        raise MissingDependencyError(
            f"pedalboard's effects and VST3 plugins cannot run here, because this processor lacks "
            f"{lack}. aecfx's own plugins still work. In a virtual machine, pass the host's "
            "processor through."
        )


@cache
def _lack() -> str | None:
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        return None
    from llvmlite.binding import get_host_cpu_features

    features = get_host_cpu_features()
    if not features.get("avx"):
        return "AVX"
    if features.get("avx512vnni") or not sys.executable or getattr(sys, "frozen", False):
        return None
    places = {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    trial = [sys.executable, "-P", "-c", "import pedalboard"]
    status = subprocess.run(trial, env=os.environ | places, capture_output=True).returncode
    return "instructions that this build of it uses" if status == -signal.SIGILL else None
