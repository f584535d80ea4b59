"""The release, and the version of the wire protocol."""

VERSION = "0.3.0"
PROTOCOL = 1
