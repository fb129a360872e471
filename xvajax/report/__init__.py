"""Labelled tables and the terminal summary."""
