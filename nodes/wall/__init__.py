"""What keeps a node's process from other files, sockets and programs."""
