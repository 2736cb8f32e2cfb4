"""What the steps that plan a study share."""
