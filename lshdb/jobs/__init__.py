"""Jobs: public functions that take a user's own files or frames, and give back the result."""
