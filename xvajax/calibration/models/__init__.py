"""The models that a job can name, one to a file: each one's settings, and how its parameters are found."""
