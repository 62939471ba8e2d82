"""Run folders, configs, provenance, and tasks here or on a cluster."""
