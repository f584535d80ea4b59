"""The schedule, deadlines, fault plans and launchers."""
