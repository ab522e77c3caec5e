"""Let the series of a family inform each other: fill outages, catch up late series, and start new ones."""
