"""Particles on their own clocks: the twins of cuda_kernels/own_clocks/, file by file."""
