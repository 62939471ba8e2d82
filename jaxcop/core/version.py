"""The release."""

import time

VERSION = "0.3.0"
IMPORTED = time.time()
"""When this process began to load the package."""
