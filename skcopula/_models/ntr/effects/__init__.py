"""The model with group effects: random effects on a common baseline cumulative hazard.

With x = log gamma(t) - origin for the pooled baseline gamma, group g has the clock

    Gamma_g(t) = G(u),    u = p_g (x + a_g).

G is a cumulative hazard that all groups share (`spline.py`). The random effects are a
log frailty a_g, which raises the hazard, and the log of a power p_g, which lets hazards
cross. They are shrunk by empirical Bayes (`shrinkage.py`). On its clock, each group's
cumulative hazard is an independent stable process (`stable_process.py`).

Covariates multiply a member's hazard (`regression.py`, `adjusted_clocks.py`,
`weighted_process.py`), and their coefficients' error moves the curves (`case_mix.py`).
"""
