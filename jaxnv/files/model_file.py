"""`--model FILE.py:FUNCTION`: the only place where jaxnv runs a file. A problem file never names code."""

import inspect
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

from jaxnv.errors import InputError, suggestion
from jaxnv.files.text import opened
from jaxnv.models.own.base import Model
from jaxnv.models.simulation.keys import Simulation


def read_model(given: str) -> Any:
    """The function, `Model` or `Simulation` that it names. A subclass of `Model` is called with no arguments."""
    file, _, name = given.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise InputError("write it as FILE.py:FUNCTION, as in shop.py:profit", place=f"--model {given}")
    path = Path(file)
    with opened(path):
        pass
    # Like a script, it may import its neighbours; but they come last, so that none can stand in for a library.
    sys.path.append(str(path.resolve().parent))
    try:
        # The module is not kept under any name, so a cluster's workers are sent its code and need no copy of it.
        names = runpy.run_path(str(path), run_name="jaxnv_model")
        found = names.get(name)
        model = found() if inspect.isclass(found) and issubclass(found, Model) else found
    except SyntaxError as error:
        raise InputError(f"is not valid Python: {error.msg}", error.filename, f"line {error.lineno}") from error
    except InputError as error:
        if error.source:  # It names the user's line already.
            raise
        raise InputError(str(error), str(path), _last_line(error, path)) from error
    except (Exception, SystemExit) as error:
        cause = f"running it failed with {type(error).__name__}: {(str(error).strip().splitlines() or [''])[0]}"
        raise InputError(cause, str(path), _last_line(error, path)) from error
    if name not in names:
        own = [key for key, value in names.items() if isinstance(value, Simulation)]
        own = own or [key for key, value in names.items() if getattr(value, "__module__", None) == "jaxnv_model"]
        raise InputError(f"has no {name!r}; {suggestion(name, own) if own else 'define it'}", str(path))
    if not (callable(model) or isinstance(model, Model | Simulation)):
        kinds = "a function or a jaxnv.Model or jaxnv.Simulation"
        raise InputError(f"{name!r} should be {kinds}, not {type(model).__name__}", str(path))
    return model


def _last_line(error: BaseException, path: Path) -> str | None:
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
    return f"line {lines[-1]}" if lines else None
