"""Speed and memory, measured beside the Open Source Risk Engine. `make benchmark` runs them."""
