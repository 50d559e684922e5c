"""Allocations of clusters and units that are all known beforehand."""
