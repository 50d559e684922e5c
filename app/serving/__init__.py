"""Assignment, and the log of what was served and what followed."""
