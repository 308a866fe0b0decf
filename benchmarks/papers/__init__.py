"""Reproduces the four papers, and the choice of the default decorrelator."""
