"""Datasets: uploaded files and experiments' logs, reduced to cells."""
