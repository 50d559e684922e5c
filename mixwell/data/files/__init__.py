"""Files as people save them: one reader for every format, and the writers."""
