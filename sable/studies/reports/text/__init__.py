"""Reports and warnings for people to read."""
