"""What built-in schemes are put together from. A recording replays its scheme's text against these."""
