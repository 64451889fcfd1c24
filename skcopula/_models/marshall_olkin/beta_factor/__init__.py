"""The beta-factor model: a shock of its own for each member, and one common to all."""
