"""The workloads, through `sweep.run` and through other tools, at equal error."""
