"""From a distribution to a decision: when to replace an asset, and what a fleet will need."""
