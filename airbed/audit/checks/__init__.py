"""Checks of what each node sent and received, and of its container."""
