"""From characters to tokens, and to their weights. Nothing here depends on the secret."""
