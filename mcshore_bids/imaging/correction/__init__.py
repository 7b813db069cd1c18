"""Estimating the pose of the head in each volume."""
