"""Designs: immutable libraries with named arms."""
