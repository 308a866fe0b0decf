"""The decorrelators."""
