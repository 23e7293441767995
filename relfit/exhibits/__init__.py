"""Where models go wrong, in a form that can be shown."""
