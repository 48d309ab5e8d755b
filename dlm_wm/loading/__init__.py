"""What is read from a model's folder or the hub: tokenizers, profiles and networks."""
