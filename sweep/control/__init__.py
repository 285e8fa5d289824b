"""Optimal control: parameters become functions of time, chosen to optimise an objective."""
