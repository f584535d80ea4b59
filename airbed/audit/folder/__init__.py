"""Holding the run folder's scores and settings against the recording."""
