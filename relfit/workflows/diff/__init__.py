"""Each output against its own target."""
