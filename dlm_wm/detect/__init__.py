"""Reading the mark back. Nothing here imports torch."""
