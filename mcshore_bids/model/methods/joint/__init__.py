"""The default estimator: compartments chosen from all the volumes."""
