"""Reading and writing: images, events, confounds, BIDS."""
