"""The study file, and a stock's arrays."""
