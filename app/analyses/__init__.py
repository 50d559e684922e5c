"""Analyses: on request, kept fresh for pollers, and from the command line."""
