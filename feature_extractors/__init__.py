"""Images in, features out: sources, decoding, networks and the cache. Knows no statistics."""
