"""Hedge notionals."""
