"""The library's functions, their options and their results."""
