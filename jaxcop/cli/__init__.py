"""The command line. JAX is imported only by the commands that compute."""

import gc
import io
import sys
import warnings
from typing import NoReturn

from jaxcop.core import allocation
from jaxcop.core.errors import InputError, JaxcopWarning

# Imports and tracing make millions of lasting objects. Python's usual 700 costs a second or two.
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def _fail(code: int, message: str) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(code)


def main() -> None:
    """Exit with 0 on success, 2 for bad input or settings, and 1 for the rest."""
    allocation.share_the_card()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)

    from jaxcop.cli.commands import app
    from jaxcop.cli.repeats import NoRepeats

    for command in app.registered_commands:
        command.cls = NoRepeats
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not crash an ASCII terminal
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.simplefilter("always", JaxcopWarning)
    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
    try:
        app(prog_name="jaxcop")
    except InputError as error:
        _fail(2, f"Error: {error}")
    except (OSError, MemoryError) as error:
        _fail(1, f"Error: {str(error) or 'out of memory'}")
