"""Optimal control: parameters become functions of time, chosen to optimise an objective.

- The problem: `problem` checks it, from its `controls`, `goals` and `settings`. `system` gives it
  as pure functions, and `graph` reads its structure.
- One solution: `solver` runs `fbs` (with `hamiltonian`) or `shooting` (with `lbfgs`), or under
  `caps` on peaks, `barrier`. All rest on `integration`, and are judged by `convergence`.
- Many: `batches` compiles the solver for rows and strategies, and tries the `restarts`.
  `economics` compares the strategies.

In shapes, `nodes` counts the nodes of the mesh, `controls` the controls, and `size` the entries of
the extended state `z`.
"""
