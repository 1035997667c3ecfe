"""All that `jobs`, `cli` and `distributed` may ask of an index beyond its public verbs.

Nothing here is public, and nothing here hands out a view or a writer of the store, so the store can
change behind it. Import the module that you need; this one imports none of them.

    prefix_join   the exact Jaccard join of sets that are in no index; it does not load the store
    self_join     an index's pairs, clusters and duplicates, with progress and a veto
    stored_sets   reading and searching one state of an index by set id and by hash
    queries       requests, queries and the results of searches
    metadata      the kinds of value in a field, and the parts of filters
    writing       checking sets apart from storing them, and storing them in bulk
    screening     storing the sets that have no near-copy, in several indexes
    notes         bytes that a job leaves in an index for a later one
    scratch       a throwaway index of postings, for weighted ranking
    disk          paths, syncing and the system's errors, handled as the store handles them
"""
