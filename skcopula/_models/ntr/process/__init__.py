"""The stable processes and their Clayton Levy copula: the prior and the posterior."""
