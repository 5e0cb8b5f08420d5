"""The statistical catch-at-age model of Martell and Stewart."""
