"""A run on a Docker engine: its topology, its image, and making, watching and removing its containers."""
