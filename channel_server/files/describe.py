"""What the rest of Airbed may learn of the air's file: its sizes, a summary of its gains, its digest."""

from dataclasses import replace

from airlink.channel_file import ChannelFile
from airlink.wire.control import Description
from channel_server.files.channels import FileChannels
from channel_server.files.picking import try_drawing
from channel_server.files.setups.reading import FileSetups
from channel_server.files.setups.survey import survey_of


def describe(file: ChannelFile) -> Description:
    return _of_setups(file) if file.setups else _of_channels(file)


def _of_setups(file: ChannelFile) -> Description:
    with FileSetups.unchanged(file) as (found, stamp):
        survey, mean_gain = survey_of(found)
        digest = found.digest()
    return Description(
        drops=found.setups,
        bs=found.bs,
        ues=found.ues,
        bs_antennas=found.bs_antennas,
        ue_antennas=0,
        mean_gain=mean_gain,
        digest=digest,
        stamp=stamp,
        setups=survey,
    )


def _of_channels(file: ChannelFile) -> Description:
    with FileChannels.unchanged(file) as (found, stamp):
        census = found.census()
        survey = census.survey(file.bs_count, file.ue_count)
        try_drawing(found, survey.usable_drops)
        digest = found.digest()
    return Description(
        drops=found.drops,
        bs=file.bs_count or found.bs,
        ues=file.ue_count or found.ues,
        bs_antennas=found.bs_antennas,
        ue_antennas=found.ue_antennas,
        mean_gain=census.mean_gain(file.bs_count, file.ue_count),
        digest=digest,
        stamp=stamp,
        survey=replace(
            survey,
            unlisted_bs=found.unlisted_bs,
            unlisted_ues=found.unlisted_ues,
            doubts=found.doubts(census),
            question=found.reading.question,
            other_files=tuple(map(str, found.other_files)),
        ),
    )
