"""Marking under format 3, where each pair has a number u: keyed draws, and the same scores as a bias."""
