"""Frailty distributions, given which the members of a cluster are independent."""
