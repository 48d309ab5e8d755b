"""Writing marked text from prompts: loading a model, running its loop, and reading the result back."""
