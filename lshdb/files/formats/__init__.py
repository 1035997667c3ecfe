"""Bytes to batches of rows: a module for each format. They follow a description."""
