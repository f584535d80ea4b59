"""The BS, the UE and the CPU. Nothing in this package can see a channel."""
