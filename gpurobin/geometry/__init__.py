"""Shapes as signed distances: sampling them, tabulating them and measuring them."""
