"""Lists of contingencies: from Python, from CSV or xlsx, or from a PSS/E .con file."""
