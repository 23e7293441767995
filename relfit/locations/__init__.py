"""Choosing where to compare: greedy selection among candidates, and optimisation by gradient."""
