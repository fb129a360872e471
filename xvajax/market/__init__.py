"""Quotes, fixings and the layout of curves."""
