"""What the daemon shows over HTTP: metrics, health, scores and the status page."""
