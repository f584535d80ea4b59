"""The one life cycle of a run, the table of back ends, and pools of workers."""
