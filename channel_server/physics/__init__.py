"""Channels, radios, superposition and the SINR, as arrays. It knows no phase's state."""
