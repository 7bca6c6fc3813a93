"""The `jaxnv` command."""

import sys

from jaxnv.cli.commands import app
from jaxnv.cli.messages import say
from jaxnv.errors import InputError


def main() -> None:
    try:
        app(prog_name="jaxnv")
    except InputError as error:
        say("error", str(error))
        sys.exit(2)
