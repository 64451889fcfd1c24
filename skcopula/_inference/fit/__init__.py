"""Estimate a model, in two stages (IFM) or by its full likelihood."""
