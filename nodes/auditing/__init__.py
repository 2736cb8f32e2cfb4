"""What the steps that audit or threshold a fit share."""
