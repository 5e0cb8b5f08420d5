"""Later years, from the fits in a cube."""
