"""What the steps share: the interface, what passes between steps, and what they leave behind."""
