# Verifying: measures a query exactly against the stored members of candidate sets.
#
# Uses base: bits, errors, memory, scores, sorting
# Uses storage: chunks, members, records, tree

cdef enum:
    MEMBERS_PER_SEARCH = 32  # so many are looked up in the query for the cost of one binary search


@cython.final
cdef class OverlapVerifier(ChunkCursor):
    """Counts the members that stored sets share with a query. For one thread.

    It is made from a tree and the number of the members table.
    """

    cdef Allocation room

    # The query's sorted hashes, and LAST_KEY three times after them. Hashes are uniform, so their
    # top bits say where to look: `starts[hash >> shift]` is the first index that could have it.
    cdef uint64_t *hashes
    cdef uint32_t *starts
    cdef size_t count
    cdef int shift

    def __dealloc__(self):
        free(self.room.data)

    cdef int begin(self, ByteSpan query) except -1 nogil:
        """Copies the query's sorted hashes, and builds the table in which they are looked up."""
        cdef size_t count = query.size // 8, slots = <size_t>1 << bit_length(2 * count + 1), i
        cdef uint32_t before = 0
        self.count, self.shift = count, 65 - bit_length(slots)
        self.hashes = <uint64_t *>reserve(&self.room, 8 * (count + 3) + 4 * slots)
        self.starts = <uint32_t *>(self.hashes + count + 3)
        memcpy(self.hashes, query.data, 8 * count)
        memset(self.hashes + count, 0xFF, 24)
        memset(self.starts, 0, 4 * slots)
        for i in range(count):
            self.starts[self.hashes[i] >> self.shift] += 1
        for i in range(slots):
            self.starts[i], before = before, before + self.starts[i]
        return 0

    cdef inline size_t place_of(self, uint64_t hash) noexcept nogil:
        """Returns the index of the first of the query's hashes that is not below this one."""
        cdef size_t at = self.starts[hash >> self.shift]
        return lower_bound(<uint8_t *>self.hashes, 8, self.count + 1, hash, at)

    cdef size_t count_shared(self, const uint8_t *hashes, size_t count) noexcept nogil:
        """Returns how many of the `count` u64 hashes are in the query."""
        cdef const uint64_t *near
        cdef size_t shared = 0, i, at
        cdef uint64_t hash
        for i in range(count):
            hash = load64(hashes + 8 * i)
            near = self.hashes + self.starts[hash >> self.shift]
            if near[2] > hash:  # the usual case, which needs no search and no further branch
                shared += (near[0] == hash) + (near[1] == hash)
            else:
                at = self.place_of(hash)
                shared += at < self.count and self.hashes[at] == hash
        return shared

    cdef Py_ssize_t overlap(self, uint32_t id, size_t size, size_t need=0) except -1 nogil:
        """Returns how many of the query's hashes are in the stored set with this id and size.

        It may stop, and return less, once it knows that they are fewer than `need`.

        It skips the chunks whose range has none of them, and checks those that it reads. Counting
        the members against `size` shows if damage has hidden a chunk.
        """
        cdef uint8_t room[16]
        cdef ByteSpan name = numbered_key(room, ByteSpan(&self.table, 1), id), members
        cdef size_t seen = 0, shared = 0, at = 0, count, first, i
        cdef uint64_t bound
        cdef bint more = size and self.tree.seek(name, &self.place)
        self.id = id
        while more and is_chunk_of(&self.place, self.table, id):
            if self.place.stored.size <= CHECKSUM_BYTES:
                self.tree.refuse(self.place.key, "has a wrong length")
            members = ByteSpan(self.place.stored.data, self.place.stored.size - CHECKSUM_BYTES)
            count, bound = chunk_count(members), bound_at(&self.place)
            # Both its key and its own bytes bound it, so that damage to one cannot hide it.
            if self.hashes[at] <= max(bound, hash_ceiling(members, count)):
                self.check()
                self.read(&members)
                count, bound = members.size // 8, bound_at(&self.place)
                first, at = at, self.place_of(bound + 1) if bound < LAST_KEY else self.count
                if (at - first) * MEMBERS_PER_SEARCH < count:
                    for i in range(first, at):
                        shared += has_hash(members, self.hashes[i])
                else:
                    shared += self.count_shared(members.data, count)
                if shared + min(size - seen - count, self.count - at) < need:
                    return shared
            seen += count
            more = self.tree.step(&self.place)
        if seen != size:
            raise_damaged("the members of a set do not add up")
        return shared

    cdef Py_ssize_t verify(
        self, ByteSpan query, ScoredId *matches, size_t count, int metric, double threshold
    ) except -1 nogil:
        """Scores the matches exactly, and returns how many reach the threshold.

        Those are moved to the front of the array, best first.
        """
        cdef size_t kept = 0, i
        cdef ScoredId match
        if count:
            self.begin(query)
        for i in range(count):
            match = matches[i]
            match.overlap = self.overlap(match.id, match.size)
            match.score = score(metric, match.overlap, self.count, match.size)
            if match.overlap and match.score >= threshold:
                matches[kept], kept = match, kept + 1
        sort_best_first(matches, kept)
        return kept


def verify(Tree tree, uint8_t table, query, candidates, int metric, double threshold):
    """Returns the candidates whose exact score reaches the threshold, best first.

    The query is sorted hashes, and `table` is the one that holds the chunks of members.
    """
    cdef OverlapVerifier verifier = OverlapVerifier(tree, table)
    matches = candidates.copy()
    cdef ByteSpan hashes = span(query), found = span(matches)
    cdef size_t count = found.size // sizeof(ScoredId)
    with nogil:
        count = verifier.verify(hashes, <ScoredId *>found.data, count, metric, threshold)
    return matches[:count]


def name_matches(Tree tree not None, uint8_t table, matches, type kind not None):
    """Returns a tuple of the class `kind` for each match: the set's key, score, overlap and size.
    """
    cdef ByteSpan source = span(matches)
    cdef ScoredId match
    return [
        tuple.__new__(
            kind, (read_key(tree, table, match.id), match.score, match.overlap, match.size)
        )
        for match in (<ScoredId *>source.data)[: source.size // sizeof(ScoredId)]
    ]
