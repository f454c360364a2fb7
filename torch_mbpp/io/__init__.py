"""Readers, run folders and model files."""
