"""The checks of shared frailty models, whose hazards are given the frailty."""
