"""The lifetimes behind `predict_distribution`, and the curves that answer for them."""
