"""Resolves a job to arrays and composes the function from quotes to adjustments."""
