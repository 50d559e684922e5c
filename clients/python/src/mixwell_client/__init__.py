"""Assign units to a Mixwell experiment's arms in process, and log exposures and events."""

from mixwell_client._client import Client, Stats
from mixwell_client._recipe import Assignment

__all__ = ["Assignment", "Client", "Stats"]
