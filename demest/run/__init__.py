"""Running chains: seeds, threads, executors, progress and checkpoints."""
