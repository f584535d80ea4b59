"""What Airbed asks of the machine: processes, files and the clock."""
