"""Sources in, a result out: what Python, the command line, the demo and the monitor all call."""
