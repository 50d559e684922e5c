"""The assignment recipe as a query that a warehouse can run."""
