"""Semi-competing and competing risks under nonparametric margins."""
