"""Kaplan-Meier, Turnbull and Cox margins, whose curves are step functions."""
