"""Readers of grid files and of other tools' networks."""
