"""Assignment: from snapshots in memory, with exposures logged in grouped commits."""
