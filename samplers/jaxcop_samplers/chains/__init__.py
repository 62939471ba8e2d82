"""Running chains and posterior draws: chunks, threads, batches and devices."""
