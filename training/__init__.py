"""Makes the suppressor's weights. See README.md."""
