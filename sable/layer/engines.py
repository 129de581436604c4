# FORWARD
# ruff: noqa: F401
from sable.layer.internals import making_constants
from sable.layer.models import HOST, OnEachDevice, tensor_tables
from sable.layer.models import models_of as engines_of
