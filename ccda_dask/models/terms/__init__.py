"""What a model states: its specification and its parameters."""
