"""The shared frailty model of long tables."""
