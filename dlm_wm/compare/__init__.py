"""Commit policies side by side on a real model."""
