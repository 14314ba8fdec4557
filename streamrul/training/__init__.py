"""From history to fitted models, and their format on disk."""
