"""Fleet definitions that a config can name."""
