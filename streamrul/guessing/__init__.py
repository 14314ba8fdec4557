"""What `streamrul init` makes of a sample of data."""
