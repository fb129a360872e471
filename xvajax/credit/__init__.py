"""Default models: how likely a name is to default, and to be alive, on each path of the market."""
