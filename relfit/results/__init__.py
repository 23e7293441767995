"""What the workflows return, and its JSON: data only."""
