# FORWARD
# ruff: noqa: F401
from sable.formats.matpower.program import evaluate
