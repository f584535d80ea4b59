"""How a node or the orchestrator reaches the air: addresses, keys and the one connection."""
