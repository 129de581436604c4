# FORWARD
# ruff: noqa: F401
from sable.studies.contingency.tables import TOP
