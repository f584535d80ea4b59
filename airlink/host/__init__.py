"""What Airbed asks of the machine: processes, files, the terminal and the clock."""
