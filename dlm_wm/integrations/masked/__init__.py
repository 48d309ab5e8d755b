"""Adapters for masked-diffusion loops that ship with their models, such as LLaDA's or Dream's."""
