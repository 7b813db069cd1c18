"""Figures, HTML pages and the methods text."""
