"""From a JAX function to a graph of scalar operations, and from there to machine code."""

from sweep.compiler.derivatives import jacobian
from sweep.compiler.flatten import flatten
from sweep.compiler.graph import Graph, Node, Unsupported, order
from sweep.compiler.transforms import depends, downstream, fingerprint, nodes_of, substitute, to_jax

__all__ = [
    "Graph",
    "Node",
    "Unsupported",
    "depends",
    "downstream",
    "fingerprint",
    "flatten",
    "jacobian",
    "nodes_of",
    "order",
    "substitute",
    "to_jax",
]
