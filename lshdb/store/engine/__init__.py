"""LMDB: environments, generations, locks and checksummed records."""
