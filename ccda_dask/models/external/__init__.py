"""Models that are other programs. Each carries its input files, so workers need no shared disk."""
