"""Files and arrays to 8-bit pictures."""
