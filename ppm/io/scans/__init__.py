"""Tomographic scans in the formats of beamlines and scanners, whole or in blocks of detector rows."""

from ppm.io.scans.reading import open_scan, read_scan
from ppm.io.scans.scan import Scan, ScanFile

__all__ = ["Scan", "ScanFile", "open_scan", "read_scan"]
