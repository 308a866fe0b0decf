"""The one engine that arrays, files, simulations and devices all drive."""
