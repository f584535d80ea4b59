"""A score's process: what it is given, how it is called, and the built-in scores of the last iteration."""
