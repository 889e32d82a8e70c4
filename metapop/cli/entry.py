"""Starting a command, and turning how it ends into an exit status."""

import gc
import io
import os
import signal
import sys
from collections.abc import Sequence
from typing import Any

import click

from metapop.assistant import start_lightly
from metapop.errors import MetapopError, RunError

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        # A console that lacks λ should not end the run.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    start_lightly()
    status = run_command(sys.argv[1:], owns_process=True)
    if status == INTERRUPTED:
        from metapop.scenario.archive import remove_unpacked

        remove_unpacked()
        # Without waiting for a thread that is still compiling.
        sys.stdout.flush()
        os._exit(status)
    gc.freeze()
    sys.exit(status)


def run_command(arguments: Sequence[str], owns_process: bool = False) -> int:
    # Only now, since they import NumPy.
    from metapop.cli.commands import metapop
    from metapop.cli.printing import say

    try:
        options: dict[str, Any] = {"prog_name": "metapop", "standalone_mode": False, "obj": owns_process}
        return metapop.main(list(arguments), **options) or DONE
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except (click.Abort, KeyboardInterrupt):
        say("Interrupted. A run or a sweep goes on from what it saved if you add --resume.", err=True)
        return INTERRUPTED
    except MetapopError as error:
        say(str(error), err=True)
        return FAILED if isinstance(error, RunError) else BAD_INPUT
    except MemoryError:
        say("Out of memory; lower run.agents, record.tracked or record.frames.", err=True)
        return FAILED
