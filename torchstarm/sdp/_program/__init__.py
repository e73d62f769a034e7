"""The form that every method solves, its constraints, and what it means to have solved it."""
