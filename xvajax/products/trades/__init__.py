"""The built-in trade records, by asset class, and what only they share."""
