"""From sources to a `Comparison`: the one path that Python, the command line, the demo and the monitor take."""
