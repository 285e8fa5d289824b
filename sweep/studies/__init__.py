"""The kinds of experiment, and the computing behind the package's functions and commands.

Each kind is a package. Its `study` module has its `Study`, which `registry` lists; `compute` has
its task; `verification` computes a result again in another way. How its results are shown is in
the package of the same name in `sweep.report.kinds`.
"""
