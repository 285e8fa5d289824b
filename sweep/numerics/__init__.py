"""Numerical methods: steps and their control, roots, linear algebra. It knows no epidemiology."""
