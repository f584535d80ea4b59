"""The air's state machine: phases, replies, deliveries and link faults. It has no socket and no clock."""
