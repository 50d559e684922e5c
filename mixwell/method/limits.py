"""Limits that are part of the interface. Those that operators can raise are in the settings."""

MAX_ID_BYTES = 256
MAX_ARMS = 128
MAX_LIBRARY_ENTRIES = 2_000_000
