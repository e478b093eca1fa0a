"""`python -m gpurobin`."""

from gpurobin.cli import main

main()
