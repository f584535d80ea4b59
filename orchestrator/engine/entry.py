"""`orchestrator.docker.entry`, under its name of release 0.1.0."""

from orchestrator.docker.entry import main

if __name__ == "__main__":
    main()
