"""Running the service: probes, metrics, housekeeping, backups and the commands that start it."""
