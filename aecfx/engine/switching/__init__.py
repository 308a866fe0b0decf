"""What lets a running stage be bypassed, replaced, added or removed without a click."""
