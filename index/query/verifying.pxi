# Verifying: measures a query exactly against the stored members of candidate sets.
#
# Uses base: bits, errors, memory, scores, sorting
# Uses text: shingles
# Uses storage: chunks, records, tree


@cython.final
cdef class OverlapVerifier:
    """Counts the members that stored sets share with a query. For one thread."""

    cdef Tree tree
    cdef uint8_t table
    cdef HashScratch scratch
    cdef Allocation room

    # The query's sorted hashes, and LAST_KEY three times after them. Hashes are uniform, so their
    # top bits say where to look: `starts[hash >> shift]` is the first index that could have it.
    cdef uint64_t *hashes
    cdef uint32_t *starts
    cdef size_t count
    cdef int shift

    def __cinit__(self, Tree tree not None, uint8_t table):
        self.tree, self.table = tree, table

    def __dealloc__(self):
        free_scratch(&self.scratch)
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

    cdef inline int open_chunk(self, const TreeCursor *place, ByteSpan *hashes) except -1 nogil:
        """Points `hashes` at those of the chunk at the cursor, unchecked. A text has none."""
        cdef size_t overhead = CHUNK_HEADER + CHECKSUM_BYTES, size = place.stored.size
        if size < overhead + 8 or load32(place.stored.data) > (size - overhead) // 8:
            self.tree.refuse(place.key, "has a wrong length")
        hashes[0] = ByteSpan(
            place.stored.data + CHUNK_HEADER, 8 * <size_t>load32(place.stored.data)
        )
        return 0

    cdef Py_ssize_t overlap(self, uint32_t id, size_t size) except -1 nogil:
        """Returns how many of the query's hashes are in the stored set with this id and size.

        It skips the chunks whose range has none of them, and checks those that it reads. Counting
        the members against `size` shows if damage has hidden a chunk.
        """
        cdef uint8_t room[16]
        cdef ByteSpan name = numbered_key(room, ByteSpan(&self.table, 1), id), members
        cdef TreeCursor place
        cdef size_t seen = 0, shared = 0, at = 0
        cdef uint64_t last, bound
        cdef bint more = size and self.tree.seek(name, &place)
        while (
            more and place.key.size == name.size + 8 and not memcmp(place.key.data, room, name.size)
        ):
            self.open_chunk(&place, &members)
            # Both its key and its last hash bound it, so that damage to one cannot hide it.
            last = load64(members.data + members.size - 8) if members.size else LAST_KEY
            bound = swap_bytes(load64(place.key.data + name.size))
            if self.hashes[at] <= max(bound, last):
                if not is_sealed(place.key.data, place.key.size, place.stored):
                    self.tree.refuse(place.key, "fails its checksum")
                if not members.size:
                    hash_text(
                        ByteSpan(place.stored.data, place.stored.size - CHECKSUM_BYTES),
                        &self.scratch, &members
                    )
                shared += self.count_shared(members.data, members.size // 8)
                at = self.place_of(last + 1 if last < LAST_KEY else last)
            seen += members.size // 8
            more = self.tree.step(&place)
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
