"""The release."""

import time

VERSION = "0.2.0"
IMPORTED = time.time()
"""When this process began to load the package."""
