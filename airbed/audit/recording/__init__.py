"""Opening a run folder, and reading its recording frame by frame."""
