"""`streamrul check`: what would keep a daemon from serving, found without changing anything."""
