"""A grid of scenarios: running its points, keeping them, and its tables and plots."""
