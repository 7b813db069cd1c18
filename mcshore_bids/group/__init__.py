"""The group level: gathering, quality and comparison."""
