"""The output folder: names, sidecars and the record."""
