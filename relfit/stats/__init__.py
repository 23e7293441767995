"""Arrays in, a result out: every public test."""
