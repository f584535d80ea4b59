"""A run as a file for Docker Compose or Docker Swarm."""
