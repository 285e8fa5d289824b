"""The SIMD engine: kernels compiled from the graph, with a run in each vector lane."""
