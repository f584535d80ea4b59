import subprocess

import pytest
from docker.errors import APIError

from airlink.errors import BadInput
from orchestrator.docker.client import connect
from orchestrator.docker.image import base_image, ensure_image
from tests.support import require


@pytest.fixture(scope="session")
def api():
    try:
        client = connect()
    except BadInput as error:
        require(False, f"a Docker engine. {error}")
    with client:
        yield client


@pytest.fixture(scope="session")
def image(api):
    """Built here, so that no command's own time limit has to allow for it."""
    try:
        if not api.images(base_image()):
            api.pull(base_image())
    except APIError:
        require(False, f"the image {base_image()}, or the stand-in that .ci/docker-setup makes")
    return ensure_image(api)


@pytest.fixture(scope="session")
def compose_v2(image):
    done = subprocess.run("docker compose version", shell=True, capture_output=True, timeout=60)
    require(done.returncode == 0, "Compose v2, which .ci/docker-setup installs")
