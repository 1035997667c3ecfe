"""Finding damage, and getting the sets out of a damaged index."""
