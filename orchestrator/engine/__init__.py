"""The names by which Compose and Swarm files of release 0.1.0 call `orchestrator.docker`."""
