"""Report a user's mistake as one line, in the words of the command line."""

from __future__ import annotations

import contextlib
import re
import warnings
from collections.abc import Iterator
from typing import Any

import click

_MISTAKES = (ValueError, TypeError, OSError, ImportError, MemoryError)


@contextlib.contextmanager
def in_one_line(group: click.Group, context: click.Context | None = None) -> Iterator[None]:
    """Turn errors and warnings into single lines, unless --traceback was given."""

    def worded(message: object) -> str:
        command = group.commands.get(context.invoked_subcommand or "") if context else None
        return _with_flags(" ".join(str(message).split()), command or group)

    def show(message: object, *details: Any, **more: Any) -> None:
        click.echo(f"Warning: {worded(message)}", err=True)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            yield
    except click.exceptions.NoArgsIsHelpError:
        raise
    except click.UsageError as error:
        # Without its context, click leaves out the lines of usage.
        raise click.UsageError(" ".join(error.format_message().split())) from None
    except _MISTAKES as error:
        if context and context.params["traceback"]:
            raise
        raise click.ClickException(worded(error) or type(error).__name__) from None


def _with_flags(message: str, command: click.Command) -> str:
    """Respell a Python argument such as `lead_units='h'` as the command's option."""
    flags = {p.name: max(p.opts, key=len) for p in command.params if isinstance(p, click.Option)}

    def respell(match: re.Match[str]) -> str:
        if match["name"] not in flags:
            return match[0]
        return flags[match["name"]] + (" " if match["value"] else "")

    return re.sub(
        r"(?<![\w/=(-])(?P<name>\w+)=(?:True\b|(?=(?P<value>[\w'\"(\[-]))|)", respell, message
    )
