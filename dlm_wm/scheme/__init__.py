"""What embedding and detection share. Nothing here imports torch."""
