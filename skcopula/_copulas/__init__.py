"""The copula families, one a file, on the scale of the cumulative hazard.

The notation of every file here: member j of a cluster has the cumulative hazard H_j,
the survival u_j = exp(-H_j), and e_j = 1 if its time is exact or 0 if it is censored.
The cluster has k = sum(e_j) events, and the joint survival C(u_1, ..., u_d). Then

    l = log((-1)^k times the mixed derivative of C in the H_j of the events)

is its log-likelihood, less the events' log hazards, which the margins add. A `block`
is the `Hazards` of n clusters as (d, n) arrays, with a cluster in each column. A name
such as `d_theta` is a derivative in theta, and `d_log_x` one of, or in, log x.
"""
