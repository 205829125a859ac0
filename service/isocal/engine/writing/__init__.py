"""Changing models: batches, configs, and when to refit."""
