"""`python -m relfit`, and `torchrun -m relfit`."""

from relfit.cli import main

main()
