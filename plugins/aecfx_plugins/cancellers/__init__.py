"""The classical cancellers."""
