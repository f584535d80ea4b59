"""Where each release's files are. README.md lists them."""

from pathlib import Path

STORED = Path(__file__).parent
RELEASES = {"0.1.0": STORED / "format-1", "0.2.0": STORED / "release-0.2.0", "0.3.0": STORED / "release-0.3.0"}
