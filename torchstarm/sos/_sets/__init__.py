"""Lower bounds over a set that polynomials describe. `prover` lists the stages."""
