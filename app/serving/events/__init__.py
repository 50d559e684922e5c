"""The log: exposures, outcomes and segments."""
