"""What both NTR models use: the data, the baseline and the posterior of (sigma, A)."""
