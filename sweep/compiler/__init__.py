"""From a traced JAX function to a scalar graph, and from the graph to machine code."""
