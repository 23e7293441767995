"""Where the work runs: devices, processes, the caller's torch state, and progress."""
