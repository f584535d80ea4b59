"""What several built-in schemes are put together from."""
