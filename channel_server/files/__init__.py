"""Users' own channel files, read as batches of uplink channels, and their files of set-ups."""
