"""A real `pip install` of local packages, into a folder and without the network."""

import subprocess
import sys

OFFLINE = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]


def pip_install(target, *folders):
    command = [sys.executable, "-m", "pip", "install", "-q", *OFFLINE, "--target", target, *folders]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
