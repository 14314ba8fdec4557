"""RUL from the most alike past lives: `trajectory_similarity`, `fuzzy_similarity`, `brownian_reference`."""
