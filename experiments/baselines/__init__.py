"""What the experiments and the benchmarks compare torchstarm with."""
