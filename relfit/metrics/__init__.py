"""The plain figures that papers report, from the same features as the tests."""
