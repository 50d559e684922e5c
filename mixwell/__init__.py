"""Mixwell: experiments whose units affect each other."""

__version__ = "0.2.0"
