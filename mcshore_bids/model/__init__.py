"""The signal model and its estimators. Arrays only."""
