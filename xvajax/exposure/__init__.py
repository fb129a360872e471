"""Values of netting sets on paths."""
