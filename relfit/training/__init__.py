"""Comparing checkpoints while training runs."""
