"""Which of several models is closest to the reference."""
