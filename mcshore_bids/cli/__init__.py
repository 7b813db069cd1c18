"""The ``mcshore-bids`` and ``mcshore`` commands."""
