"""Files and data frames, reduced to cells."""
