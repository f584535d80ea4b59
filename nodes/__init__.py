"""The BS, the UE and the CPU. Nothing in this package can see a channel."""

from nodes.released import keep_module_names

keep_module_names()
