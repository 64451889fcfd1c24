"""Reach the survival model inside an estimator, a pipeline or a search."""
