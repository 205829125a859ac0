"""The terms of the objective: their values, their priors, and the solver for one of them."""
