"""The control protocol: its server, its client, and the panel's static files."""
