"""What `ota-residual` adds to its plain step, for fairness, for motion and for reused pilots."""
