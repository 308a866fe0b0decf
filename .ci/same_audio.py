"""Fails unless two platforms' outputs agree to within rounding."""

import sys

import numpy as np
import soundfile

LEAST_AGREEMENT_DB = 50

here, there = (soundfile.read(path)[0] for path in sys.argv[1:])
agreement_db = 10 * np.log10(np.sum(here**2) / (np.sum((here - there) ** 2) + 1e-20))
print(f"The output differs from this machine's by {-agreement_db:.0f} dB.")
sys.exit(int(agreement_db < LEAST_AGREEMENT_DB))
