"""The image: the sources that this process runs, on this machine's versions of their dependencies."""

import hashlib
import io
import os
import re
import sys
import tarfile
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

from airlink.errors import BadInput, RunFailed

if TYPE_CHECKING:
    import docker

BASE_VARIABLE = "AIRBED_BASE_IMAGE"
DEFAULT_BASE = "python:3.11-slim"
EXTRA_VARIABLE = "AIRBED_PACKAGES"
ROOT = Path(__file__).parents[2]
PACKAGES = ("airbed", "airlink", "channel_server", "nodes", "orchestrator")
SOURCES = "/opt/airbed"  # where the image has all that it was built from
SUFFIXES = (".py", ".j2", ".css", ".js", ".zip")
_LAST_LINES = 12

_DOCKERFILE = """\
# One image for every role. orchestrator/docker/image.py has the same text, for use without a checkout.
ARG BASE_IMAGE={base}
FROM ${{BASE_IMAGE}}

# The dependencies come first, so that a change of the sources rebuilds in seconds.
COPY constraints.txt /opt/constraints.txt
RUN pip install --no-cache-dir --constraint /opt/constraints.txt {packages}

# What a scheme needs besides, as arguments of `pip install`. AIRBED_PACKAGES sets it.
ARG PACKAGES="{extra}"
RUN set -f; [ -z "$PACKAGES" ] || pip install --no-cache-dir --constraint /opt/constraints.txt $PACKAGES

ENV PYTHONPATH=/opt/airbed PYTHONUNBUFFERED=1 OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
CMD ["python", "-P", "-m", "airbed", "--help"]
COPY . /opt/airbed
RUN cd /opt/airbed && find {sources} -type f ! -name '*.*' -delete \\
    && python -m compileall -q /opt/airbed && chmod -R a+rX /opt/airbed
"""


def dockerfile(base: str, extra: str = "") -> str:
    try:
        return _DOCKERFILE.format(
            base=base, extra=extra, sources=" ".join(PACKAGES), packages=" ".join(sorted(_needs("airbed")))
        )
    except metadata.PackageNotFoundError:
        raise BadInput("An image is made from an installed Airbed. Install it with pip first.") from None


def base_image() -> str:
    """By default this machine's version of Python, for which its pins are known to exist."""
    return os.environ.get(BASE_VARIABLE) or f"python:{sys.version_info.major}.{sys.version_info.minor}-slim"


def extra_packages() -> str:
    """It goes into a Dockerfile and a Compose file, so it may hold nothing that either would interpret."""
    words = " ".join(os.environ.get(EXTRA_VARIABLE, "").split())
    if not re.fullmatch(r"[\w .,:/@+*=<>!~%\[\]-]*", words, re.ASCII):
        raise BadInput(
            f"{EXTRA_VARIABLE} = {words!r} should list packages, such as 'torch scikit-learn>=1.5'."
        )
    return words


def pins() -> dict[str, str]:
    """The installed version of everything that Airbed depends on, however indirectly."""
    found: dict[str, str] = {}
    wanted = _needs("airbed")
    while wanted:
        if (name := wanted.pop()) not in found:
            with suppress(metadata.PackageNotFoundError):  # it is for another platform
                found[name] = metadata.version(name).partition("+")[0]
                wanted += _needs(name)
    return dict(sorted(found.items()))


@cache
def context() -> dict[str, bytes]:
    """The files to build from. They are read once, as this process has loaded its own sources once."""
    files = {"Dockerfile": dockerfile(base_image(), extra_packages()).encode()}
    files["constraints.txt"] = _constraints().encode()
    for package in PACKAGES:
        for path in sorted((ROOT / package).rglob("*")):
            if path.suffix in SUFFIXES and path.is_file():
                files[path.relative_to(ROOT).as_posix()] = path.read_bytes()
    return files


def archive(files: Mapping[str, bytes], mode: int = 0o644) -> bytes:
    """A tar file that depends on the names and contents alone."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as tar:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            member.mode = mode
            tar.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


def ensure_image(api: "docker.APIClient") -> str:
    """The image's tag, once it is there."""
    tar = archive(context())
    tag = f"airbed:{hashlib.sha256(tar).hexdigest()[:16]}"
    if not api.images(tag, quiet=True):
        print(
            f"Building the image {tag}. The first build takes a minute or two.", file=sys.stderr, flush=True
        )
        output = ""
        for step in api.build(
            fileobj=io.BytesIO(tar), custom_context=True, tag=tag, forcerm=True, decode=True, timeout=1800
        ):
            output += step.get("stream", "")
            if "errorDetail" in step or "error" in step:  # the second is deprecated from API 1.48
                why = (step.get("errorDetail") or {}).get("message") or step.get("error", "")
                lines = re.sub(r"\x1b\[\d*m", "", output + why).strip().splitlines()[-_LAST_LINES:]
                raise RunFailed(
                    "\n".join(["The image cannot be built:", *lines])
                    + f"\nThe build needs the image {base_image()} and a package index. "
                    f"{BASE_VARIABLE} names another image with Python and pip."
                )
    return tag


def _constraints() -> str:
    """A checkout's own file where that agrees with this machine, which lets builds share a layer."""
    lines = [f"{name}=={version}" for name, version in pins().items()]
    with suppress(OSError, UnicodeError):
        text = (ROOT / "constraints.txt").read_text("utf-8")
        if set(lines) <= set(text.lower().replace("_", "-").splitlines()):
            return text
    return "\n".join(lines) + "\n"


def _requirements(distribution: str) -> list[str]:
    """A checkout's own come from its pyproject.toml, which may have changed since it was installed."""
    with suppress(OSError, ValueError, KeyError):
        project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
        if project["name"] == distribution:
            return list(project["dependencies"])
    return metadata.requires(distribution) or []


def _needs(distribution: str) -> list[str]:
    required = [line for line in _requirements(distribution) if not re.search(r"extra *==", line)]
    return [re.split(r"[^\w.-]", line)[0].lower().replace("_", "-") for line in required]
