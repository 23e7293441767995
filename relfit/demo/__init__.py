"""The offline demo: two checkpoints of a small LSGAN against real digits."""
