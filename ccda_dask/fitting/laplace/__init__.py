"""Integrating out a model's states by the Laplace approximation."""
