"""The descriptions of noise in Zarahn, Aguirre and D'Esposito (1997)."""
