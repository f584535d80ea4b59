"""The run folder, its summary, `Result` and exports."""
