"""Planned faults: how they are written, what came of them, and changing them in a live run."""
