"""The five methods with which the paper compares MC-SHORE."""
