"""Adapters for transformers' `generate`."""
