"""Fits of a model to case data: the best values, how sure they are, and a forecast.

`free`, `observations` and `data` read what the user gave, and `problem` joins them. `curves` solves
the model, and `likelihood` compares it with the data under the `noise` of each column.
`estimation` fits one group, with `profiles` and `sampling`; `task` hands the groups to the runner.
"""
