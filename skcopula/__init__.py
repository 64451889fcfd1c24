"""Copula models for dependent, censored survival times."""

__version__ = "0.1.0"
