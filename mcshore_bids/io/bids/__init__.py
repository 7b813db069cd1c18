"""Finding series, their metadata and their reversed scans, and writing raw datasets."""
