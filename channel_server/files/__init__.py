"""Users' own channel files, read as batches of uplink channels, and their files of set-ups."""

from channel_server.files.channels import FileChannels
from channel_server.files.picking import read_drops

__all__ = ["FileChannels", "read_drops"]
