"""Signal processing that knows no scheme: linear algebra, estimation, pilots and test symbols."""
