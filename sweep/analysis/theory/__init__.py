"""The theorems of a modelling paper, derived in symbols from the model's graph.

Every formula is compared with the graph's own numbers before it is returned. Numbers only check a
formula; a claim about all states rests on `signs`, which proves it in exact arithmetic.
"""
