# FORWARD
# ruff: noqa: F401
from sable.formats.limits import check_xml
