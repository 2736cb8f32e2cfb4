"""The output folder: a BIDS derivatives tree in which hemofit touches only its own files."""
