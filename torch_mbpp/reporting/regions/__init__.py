"""The tables and the report of a fit to regions."""

from torch_mbpp.reporting.regions.tables import RegionTables

__all__ = ["RegionTables"]
