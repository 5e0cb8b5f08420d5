"""The model contract, and the built-in models. Only the likelihood modules import JAX."""
