import subprocess
import sys


def test_a_preset_is_loaded_and_checked_without_the_engine_for_files():
    program = "import sys, aecfx; aecfx.load('default'); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert "aecfx_plugins.kalman.plugin" in loaded
    assert not {"aecfx.engine.offline", "scipy.fft"} & loaded
