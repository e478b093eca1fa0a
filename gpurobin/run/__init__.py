"""The driver: batches, output times, progress, interrupts and checkpoints."""
