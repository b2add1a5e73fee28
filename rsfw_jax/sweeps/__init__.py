"""Many seeds of one problem: lanes, chunks and checkpoints."""
