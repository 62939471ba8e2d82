"""The release."""

import time

VERSION = "0.1.0"
IMPORTED = time.time()
"""When this process began to load the package."""
