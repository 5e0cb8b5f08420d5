"""The ``ccda`` command: argument parsing and printing. Heavy imports wait for a command to run."""

import gc
import signal
import sys
from contextlib import suppress

import click

from ccda_dask.cli import checking, evaluation, fitting, p_star, retro, stores
from ccda_dask.cli.notices import tell
from ccda_dask.core.errors import CcdaError, InputError
from ccda_dask.core.version import __version__

INTERRUPTED = 130


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="ccda-dask")
def ccda() -> None:
    """Catch advice from several stock assessment models, by cross-conditional decision analysis."""


for _module in (checking, evaluation, fitting, p_star, retro, stores):
    for _command in vars(_module).values():
        if isinstance(_command, click.Command):
            ccda.add_command(_command)


def invoke(arguments: list[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    try:
        return ccda.main(arguments, prog_name="ccda", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except CcdaError as error:
        tell(f"Error: {error}")
        return 2 if isinstance(error, InputError) else 1
    except click.Abort:
        tell("Interrupted. Finished fits are kept: run the same command again to resume.")
        return INTERRUPTED


def main() -> None:
    """Run the command line."""
    # A batch system ends a job with SIGTERM, which should keep as much as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Importing the libraries makes a million objects, which need not be searched for garbage.
    gc.set_threshold(100_000)
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    status = invoke()
    gc.freeze()
    sys.exit(status)
