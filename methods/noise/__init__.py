"""Noise models: how volumes are weighted, and how uncertain the estimates then are."""
