# FORWARD
# ruff: noqa: F401
from sable.studies.progress import Elapsed, Stopwatch
