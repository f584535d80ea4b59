"""`orchestrator.docker.janitor`, under its name of release 0.1.0."""

import sys

from orchestrator.docker.janitor import main

if __name__ == "__main__":
    sys.exit(main())
