"""``ccda``, and ``python -m ccda_dask``."""

import sys


def main() -> None:
    """Run the command line, even if Ctrl-C comes before it is imported."""
    try:
        from ccda_dask import cli
    except KeyboardInterrupt:
        sys.exit(130)
    cli.main()


if __name__ == "__main__":
    main()
