# FORWARD
# ruff: noqa: F401
from sable.solving.plausibility import screen_around
