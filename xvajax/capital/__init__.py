"""Regulatory capital formulas and their parameters."""
