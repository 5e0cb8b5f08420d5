"""Per-recruit and equilibrium calculations, and a stock's state by age."""
