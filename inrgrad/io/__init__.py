"""Reading scans. docs/scans.md describes the formats."""

from .load import Report, load_scan, read_scan

__all__ = ["Report", "load_scan", "read_scan"]
