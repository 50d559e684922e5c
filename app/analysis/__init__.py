"""Datasets, analyses, live results, tunings and suggestions, as stored records and jobs."""
