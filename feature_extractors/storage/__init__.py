"""What is kept on disk: the cache, feature files, array files and atomic writes."""
