"""The papers' experiments, each beside the paper's own figures where its text gives them."""
