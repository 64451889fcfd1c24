"""Scores of predictions on held-out data, which rank any two models."""
