"""Tests for models that come with a density or a score. None needs the normalising constant."""
