"""Neutral-to-the-right (NTR) survival curves for related groups.

Group i has the survival curve exp(-mu_i(t)), for a stable process mu_i whose time is a
baseline cumulative hazard. A group's own baseline cumulative hazard is its "clock".
`levy_copula/` joins the groups by their jumps, and `effects/` by random effects on
their clocks. Both build on `process/` and `shared/`.

"The paper" is Riva Palacio and Leisen (2018), Bayesian nonparametric estimation of
survival functions with multiple-samples information.
"""
