"""The method: no I/O, no web, no SQL."""
