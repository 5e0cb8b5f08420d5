"""What every other folder shares: errors, statuses, seeds, probabilities and array types."""
