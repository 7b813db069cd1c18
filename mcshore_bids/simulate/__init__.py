"""Phantoms with their ground truth."""
