"""Nonlinear least squares for responses whose shape has parameters."""
