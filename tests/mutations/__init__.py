"""Mistakes in the physics, planted one at a time to show that `make test` catches each."""
