"""Meetings of particles: the twin of cuda_kernels/pairs/, which explains the method."""
