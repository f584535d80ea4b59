"""The release, and the version of the wire protocol."""

VERSION = "0.4.0"
PROTOCOL = 1
