"""Results as people see them: in the terminal, in a browser, and as plots."""
