"""Makes the weights of the learned prior: `python -m training.refiner --help`."""
