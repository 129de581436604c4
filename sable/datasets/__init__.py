"""Graph data sets for machine learning: sampled power flows or optima, stored as Parquet."""

from sable.datasets.reading import Batch, Dataset, read
from sable.datasets.writing import write

__all__ = ["Batch", "Dataset", "read", "write"]
