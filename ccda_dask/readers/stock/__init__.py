"""From tables to a stock's arrays: which columns are the catch, the indices and their errors."""
