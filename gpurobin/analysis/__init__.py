"""Judging results: against theory, against finer steps, and for the K that they show."""
