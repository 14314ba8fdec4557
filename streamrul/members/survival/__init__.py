"""Models of time to failure that count censored lives: `lifetime`."""
