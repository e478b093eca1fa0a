"""The driver: batches, output times, progress, interrupts, checkpoints and result files."""
