"""Each paper's tables and figures, from public names alone: python -m bench.papers.NAME."""
