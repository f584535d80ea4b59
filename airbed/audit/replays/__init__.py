"""Running the nodes again from their recorded inboxes, as they were or varied."""
