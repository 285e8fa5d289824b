"""The diffrax engine: diffrax's solvers under `jax.vmap`, for any model on any device."""
