"""The schedule, deadlines, fault plans and launchers."""

from nodes.released import keep_module_names

keep_module_names()
