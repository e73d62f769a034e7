"""The algorithms, and the plan that chooses among them."""
