"""Moved to model.py."""

from mixwell.method.estimation.model import refit as refit
