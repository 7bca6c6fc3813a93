"""The `jaxnv` command."""

import gc
import sys

from jaxnv.cli.commands import app
from jaxnv.cli.messages import say
from jaxnv.errors import InputError


def main() -> None:
    # The collector would otherwise spend a fifth of a short run searching the libraries as they load and unload.
    gc.set_threshold(200_000)
    try:
        app(prog_name="jaxnv")
    except InputError as error:
        say("error", str(error))
        sys.exit(2)
    finally:
        gc.freeze()
