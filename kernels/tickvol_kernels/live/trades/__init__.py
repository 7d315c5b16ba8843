"""From raw trades to returns: ordering, cleaning, sampling, noise and season."""
