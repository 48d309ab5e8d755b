"""Marking under formats 1 and 2, where a pair holds if its token has the color that its context demands."""
