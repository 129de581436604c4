# FORWARD
# ruff: noqa: F401
from sable.formats.matpower.variables import find_case
