"""Read PyPSA networks from their tables alone, without importing PyPSA."""
