"""Adapters for generation loops that are not ours. They translate tensors and settings, and decide nothing."""
