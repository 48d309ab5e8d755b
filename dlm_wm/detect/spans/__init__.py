"""Finding the marked passages of a text."""
