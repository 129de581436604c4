# FORWARD
# ruff: noqa: F401
from sable.solving.view import Tables
