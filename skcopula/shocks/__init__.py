"""Internal: what simultaneous failures add to fitting and prediction."""
