"""A copula joined to its margins: its likelihood, probabilities and draws."""
