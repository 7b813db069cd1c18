"""Predicting the errors of a protocol, and designing one. Arrays only."""
