"""From named arrays to links: which array holds the channels, and what each of its axes means."""
