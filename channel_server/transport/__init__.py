"""The air's socket: who is connected, and which frame is whose. Sockets end here."""
