"""Adapters for the diffusers pipelines."""
