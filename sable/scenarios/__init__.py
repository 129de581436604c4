"""Scenario files: CSV, xlsx and Parquet, with one row for each scenario."""
