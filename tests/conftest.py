import os
import subprocess
import sys

from hypothesis import HealthCheck, settings

# One thread for each test process: there are as many of those as cores.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Compile once, elsewhere: only kernels loaded from the cache round alike in every process."""
    if not hasattr(config, "workerinput"):
        program = "import aecfx; aecfx.load('default').stream(16_000)"
        subprocess.run([sys.executable, "-c", program], check=False)
