"""From a file's bytes to named arrays, with a module for each format. None knows what an axis means."""
