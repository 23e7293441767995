"""Where images and features come from: one small reader for each kind."""
