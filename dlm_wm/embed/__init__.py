"""Putting the mark in: constraints, the bias, commit policies, and the denoising step that joins them."""
