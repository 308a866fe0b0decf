"""What the suppressor's estimators share."""

TINY_POWER = 1e-16  # far under any signal, and keeps decaying sums from going denormal
SPEECH_BINS = 80  # up to 4 kHz, which every rate has
