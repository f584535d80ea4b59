"""A live node: its process and socket, and the state machine that turns orders into calls of a scheme."""
