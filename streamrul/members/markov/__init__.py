"""`semi_markov`: degradation states and the time spent in each."""
