"""What the preprocessing steps share, and what they show."""
