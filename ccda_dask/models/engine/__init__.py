"""Joining a specification to a compiled program, and fitting it. It knows no model's class."""
