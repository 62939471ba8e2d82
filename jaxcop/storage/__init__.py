"""Run folders: their format, safe writing, and checkpoints."""
