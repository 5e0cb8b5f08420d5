"""The cube of estimates: its schema, and its Zarr store."""
