"""One stage's process: `python -m bench.device.stage ORDER FILE`.

It adds a line of JSON to the file for each lot of figures, as soon as it has them.
"""

import json
import os
import pkgutil
import sys
import warnings

from jaxcop.core.errors import JaxcopWarning, describe


def main(order: str, path: str) -> None:
    """`order` is JSON with the `work`, its `arguments`, and the `cores` that it may use."""
    asked = json.loads(order)
    os.sched_setaffinity(0, asked["cores"])  # before JAX counts them
    warnings.simplefilter("ignore", JaxcopWarning)  # of simulated data, and of short chains
    with open(path, "a", buffering=1) as file:
        try:
            for figures in pkgutil.resolve_name(asked["work"])(*asked["arguments"]):
                print(json.dumps(figures), file=file)
        except Exception as error:
            print(json.dumps({"error": describe(error)[:2000]}), file=file)
            raise


if __name__ == "__main__":
    main(*sys.argv[1:])
