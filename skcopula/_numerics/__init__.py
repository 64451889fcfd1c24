"""Numerical tools that every layer may use, one of each."""
