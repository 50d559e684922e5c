"""Analyses: on request, and kept fresh for pollers."""
