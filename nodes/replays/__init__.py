"""Running a node again for the audit, alone and behind the wall."""
