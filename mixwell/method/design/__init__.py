"""Designs: libraries of probability vectors, and the recipe that assigns from them."""
