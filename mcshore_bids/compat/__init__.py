"""Adapters that keep programs for releases 0.1 and 0.2 working. No result is computed here."""
