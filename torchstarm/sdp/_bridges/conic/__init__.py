"""The conic form that cvxpy makes of a model, and its way through our solver."""
