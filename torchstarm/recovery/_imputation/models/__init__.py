"""The candidates of `impute`: one file for each family."""
