"""From the checks to `passed`, `blind` and `fair`, with the bill and the notes."""
