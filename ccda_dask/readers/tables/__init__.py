"""From a user's file to a table of cells, with no view on what they mean."""
