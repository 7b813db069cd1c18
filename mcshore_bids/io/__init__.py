"""Finding and reading BIDS input; naming and writing derivatives."""
