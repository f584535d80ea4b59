"""Signal processing that knows no scheme: linear algebra, estimation, sampling and pilots."""
