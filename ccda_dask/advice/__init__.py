"""Harvest specifications, and how far they can be trusted."""
