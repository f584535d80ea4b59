"""Finding a scheme, loading it, and getting its declaration without running it in this process."""
