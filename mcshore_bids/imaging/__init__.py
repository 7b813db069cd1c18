"""Masks, preprocessing, registration, atlases and regions. Arrays and affines."""
