"""Calling a network: prompts in, shaped logits out."""
