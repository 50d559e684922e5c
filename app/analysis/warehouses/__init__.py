"""Datasets and live results from queries on the operator's warehouses."""
