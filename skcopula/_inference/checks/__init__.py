"""Checks of a fitted model's assumptions."""
