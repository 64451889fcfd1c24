"""Margins whose cumulative hazard is a step function: Kaplan-Meier, Turnbull, Cox."""
