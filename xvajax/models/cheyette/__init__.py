"""Cheyette's model of rates: its volatility, the distribution that follows from it, and its fit to a cube."""
