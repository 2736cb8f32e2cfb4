"""Making experimental designs, and judging them before any scan."""
