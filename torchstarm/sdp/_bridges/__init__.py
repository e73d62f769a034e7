"""The ways in and out for problems in the formats of other software."""
