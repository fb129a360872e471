"""From quotes to curves, hazard rates and model parameters."""
