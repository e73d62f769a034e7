"""Solving a program until its certificate holds: as it is given, or through its symmetry."""
