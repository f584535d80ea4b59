"""What travels between the processes: the messages, their codec, and the recording of them."""
