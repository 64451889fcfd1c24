"""Internal: the scikit-learn classes. Import them from `skcopula`."""
