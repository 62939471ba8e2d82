"""Self-contained HTML reports of fits, backtests and studies."""
