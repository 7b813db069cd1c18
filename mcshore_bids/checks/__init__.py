"""Finding out whether a scan is what its table says, and whether its fit can be trusted."""
