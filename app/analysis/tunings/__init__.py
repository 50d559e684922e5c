"""Tunings: from a pilot or a stated model to a design that is ready to deploy."""
