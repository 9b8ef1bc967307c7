"""Reading scans. docs/reference.md describes the formats."""

from .load import Reading, Report, load_scan

__all__ = ["Reading", "Report", "load_scan"]
