"""The release, and the version of the wire protocol."""

VERSION = "0.2.0"
PROTOCOL = 1
