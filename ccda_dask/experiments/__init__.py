"""Work that alternates between fitting and analysis. It builds on the one runner."""
