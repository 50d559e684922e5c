"""Saved metric definitions."""
