"""Supplied set-ups: a file of the links' statistics, for which the air draws the fading."""
