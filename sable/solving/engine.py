# FORWARD
"""`Engine(net, options)` is now `solve.analyse(net, options)`, and the type is `model.Model`."""

from sable.solving.solve import analyse as Engine  # noqa: F401
