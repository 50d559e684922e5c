"""Suggestions: which configurations to try next."""
