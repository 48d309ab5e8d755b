"""Putting the mark in: constraints, bias, commit policies, the hook and our own sampler."""
