"""Logs as cells, by way of a copy in the data folder that is kept up to date in proportion to what changed.

    database ─ rows.py ─► a row per cluster ─ intake.py ─► parts (mirror.py) ─ choice.py, cells.py ─► cells

The database is the record. The copy, called the mirror, is a cache: losing it costs a rebuild.
"""
