"""One module for each generation loop that is not ours."""
