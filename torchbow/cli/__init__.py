"""The command line. A command imports torch only when it runs, so that ``--help`` is quick."""

import signal
import sys
from collections.abc import Sequence

import click

from torchbow import __version__
from torchbow.cli import (
    accompany,
    adapt,
    align,
    analyze,
    check,
    compare,
    demo,
    export,
    fit,
    onsets,
    pitch,
    render,
    retime,
    train,
    transcribe,
    transfer,
)
from torchbow.cli.support.common import one_line_warnings, say, seldom_collecting
from torchbow.cli.support.stopping import explaining_full_memory, terminating_like_ctrl_c
from torchbow.io.ledger import keeping

__all__ = ["main"]


@click.group(
    commands=[
        module.command
        for module in (
            demo,
            fit,
            render,
            transfer,
            export,
            onsets,
            align,
            analyze,
            compare,
            retime,
            pitch,
            transcribe,
            adapt,
            train,
            accompany,
            check,
        )
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__)
def _torchbow() -> None:
    """From a musical performance to its controls, and back to sound.

    Example: torchbow demo
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, from ``sys.argv`` by default, and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    try:
        with (
            terminating_like_ctrl_c() as signals,
            explaining_full_memory(),
            one_line_warnings(),
            seldom_collecting(),
            keeping(),
        ):
            return _torchbow.main(arguments, prog_name="torchbow", standalone_mode=False, obj=words) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.ClickException as error:
        say(f"error: {error.format_message()}")
        return error.exit_code
    except click.Abort:
        say("interrupted")
        return 128 + (signals[0] if signals else signal.SIGINT)
    except (ValueError, OSError, ImportError) as error:
        say(f"error: {error}")
        return 1
