"""The ``ccda`` command: argument parsing and printing. Heavy imports wait for a command to run."""

import errno
import gc
import sys
from contextlib import suppress

import click

from ccda_dask.cli import (
    checking,
    ending,
    evaluation,
    fitting,
    forecasts,
    p_star,
    reruns,
    simulation,
    stores,
)
from ccda_dask.cli.ending import INTERRUPTED
from ccda_dask.cli.notices import tell
from ccda_dask.core.errors import CcdaError, InputError
from ccda_dask.core.version import __version__

_RESUME = "Interrupted. Finished fits are kept: run the same command again to resume."
_NOT_WRITTEN = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EPIPE)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="ccda-dask")
def ccda() -> None:
    """Catch advice from several stock assessment models, by cross-conditional decision analysis."""


for _module in (checking, evaluation, fitting, forecasts, p_star, reruns, simulation, stores):
    for _command in vars(_module).values():
        if isinstance(_command, click.Command):
            ccda.add_command(_command)


def _outcome(arguments: list[str] | None) -> tuple[int, str]:
    """Run a command, and return its exit status with what there is to say about it."""
    try:
        status = ccda.main(arguments, prog_name="ccda", standalone_mode=False) or 0
        print(end="", flush=True)
    except BaseException as error:
        if ending.interrupted.is_set() or isinstance(error, click.Abort | KeyboardInterrupt):
            return INTERRUPTED, _RESUME
        if isinstance(error, click.ClickException):
            error.show()
            return error.exit_code, ""
        if isinstance(error, CcdaError):
            return 2 if isinstance(error, InputError) else 1, f"Error: {error}"
        if isinstance(error, OSError) and error.errno in _NOT_WRITTEN:
            return 1, (
                f"Error: The output could not be written: {error.strerror}. Free some space, or "
                "send it elsewhere. Finished fits are kept."
            )
        raise
    return status, ""


def invoke(arguments: list[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    status, message = _outcome(arguments)
    with suppress(OSError):
        tell(message)
    return status


def main() -> None:
    """Run the command line."""
    # Importing the libraries makes a million objects, which need not be searched for garbage.
    gc.set_threshold(100_000)
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        ending.listen_for_interrupts()
        status = invoke()
    except KeyboardInterrupt:
        status = INTERRUPTED
    ending.prepare_to_exit()
    gc.freeze()
    sys.exit(status)
