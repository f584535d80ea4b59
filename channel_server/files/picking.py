"""The drops of a run, from a channel file."""

from airlink.arrays import Complex, Real
from airlink.channel_file import ChannelFile
from channel_server.files.channels import FileChannels


def read_drops(spec: ChannelFile, key: bytes, drops: range) -> tuple[Complex, dict[str, Real]]:
    """H[drop, bs, ue, bs_ant, ue_ant], and `Done.picked`."""
    with FileChannels(spec) as file:
        return file.read(drops.start, len(drops)), {}
