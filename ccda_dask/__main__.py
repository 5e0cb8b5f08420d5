"""``python -m ccda_dask``."""

from ccda_dask.cli import main

if __name__ == "__main__":
    main()
