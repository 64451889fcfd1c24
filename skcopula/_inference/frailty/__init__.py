"""Shared frailty models: their likelihood, fit and predictions."""
