"""What `ota-residual` adds to its plain step, for fairness and for reused pilots."""
