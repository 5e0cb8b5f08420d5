"""The searches for an optimum, and the derivatives that they take."""
