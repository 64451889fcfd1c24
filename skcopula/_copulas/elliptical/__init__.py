"""The Gaussian and Student families."""
