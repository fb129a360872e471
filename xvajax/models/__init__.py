"""Dynamics: the states of the cross-currency Hull-White model on paths."""
