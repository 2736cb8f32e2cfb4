"""Least squares from sufficient statistics: what every response model shares."""
