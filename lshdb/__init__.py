"""lshdb: an embedded database for sets."""
