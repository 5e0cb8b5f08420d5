"""Models of a stock's total biomass, fitted to catches and indices."""
