"""What is done to a series before it is fitted, apart from registration."""
