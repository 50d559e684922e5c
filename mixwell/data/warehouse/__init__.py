"""Cells from a database that does the summing itself."""
