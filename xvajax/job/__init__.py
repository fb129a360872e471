"""The description of one run: market, book and settings."""
