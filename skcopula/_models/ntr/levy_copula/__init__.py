"""The model of Riva Palacio and Leisen: a Clayton Levy copula joins the groups."""
