"""The version, apart from `sable` itself so that the lower parts need not import all of it."""

__version__ = "0.3.0"
