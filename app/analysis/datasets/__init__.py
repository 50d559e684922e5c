"""Datasets and experiments' logs: the sources of cells."""
