"""The one life cycle of a run, and the table of back ends."""
