"""Sets of sources to sets of features: check them, stream them through the network, and audit them."""
