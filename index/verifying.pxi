# Verifying: measuring a query against the stored members of some sets.

cdef size_t count_shared(Span query, size_t *start, Span chunk, const uint8_t *bound) except? 0:
    """Merges a chunk with the query from `start` on, and moves `start` past the chunk's bound."""
    cdef Workspace work
    cdef Span hashes
    if chunk.size > CHECKSUM + 4 and load32(chunk.data) == 0:
        work = Workspace()
        hashes = text_hashes(Span(chunk.data, chunk.size - CHECKSUM), &work.scratch)
    else:
        hashes = Span(chunk.data + 4, 8 * chunk_count(chunk))
    cdef size_t count = hashes.size // 8, stop = query.size // 8, shared = 0, at = 0, i = start[0]
    cdef uint64_t limit = 0, ours, theirs
    while i < stop and at < count:
        ours, theirs = load64(query.data + 8 * i), load64(hashes.data + 8 * at)
        shared += ours == theirs
        i += ours <= theirs
        at += theirs <= ours
    for at in range(8):
        limit = limit << 8 | bound[at]
    while i < stop and load64(query.data + 8 * i) <= limit:
        i += 1
    start[0] = max(i, start[0] + 1)
    return shared


cdef Py_ssize_t count_members(Span query, bytes name, seek, item) except -1:
    cdef size_t start = 0, shared = 0, length = len(name)
    cdef Span key
    while start < query.size // 8:
        if not seek(numbered(name, load64(query.data + 8 * start), 8)):
            break
        found, chunk = item()
        key = span(found)
        if key.size != length + 8 or memcmp(key.data, PyBytes_AS_STRING(name), length):
            break
        shared += count_shared(query, &start, span(chunk), key.data + length)
    return shared


def overlaps(query, bytes name not None, ids, cursor):
    cdef Span wanted = span(query)
    seek, item = cursor.set_range, cursor.item
    return [count_members(wanted, numbered(name, id, 4), seek, item) for id in ids]


def verify(query, bytes name not None, candidates, cursor, int metric, double threshold):
    cdef Span wanted = span(query), source = span(candidates)
    cdef size_t count = source.size // sizeof(Match), kept = 0, i
    cdef Match *matches = <Match *>resized(NULL, source.size)
    cdef Match match
    try:
        seek, item = cursor.set_range, cursor.item
        for i in range(count):
            match = (<Match *>source.data)[i]
            match.overlap = count_members(wanted, numbered(name, match.id, 4), seek, item)
            match.score = score(metric, match.overlap, wanted.size // 8, match.size)
            if match.overlap and match.score >= threshold:
                matches[kept], kept = match, kept + 1
        sort_best_first(matches, kept)
        return [(match.score, match.id, match.overlap, match.size) for match in matches[:kept]]
    finally:
        free(matches)
