"""Margins with a density, and their fits by maximum likelihood."""
