"""`python -m stagewise.cli`."""

from stagewise.cli import main

main()
