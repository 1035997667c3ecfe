# Ranking: counts how many of the probed lists hold each id, and keeps the best sets.
#
# The counting is ScanCount (Li, Lu and Lu, "Efficient Merging and Filtering Algorithms for
# Approximate String Searches", 2008), a window of ids at a time. The counters are as narrow as the
# query allows, and stay in the first-level cache. A vector loop then sifts out those that reach
# the count that their size needs.
#
# Long lists are deferred, as in MaxScore (Turtle and Flood, "Query Evaluation: Strategies and
# Optimizations", 1995): they are not counted, and the few ids that pass the sieve are sought in
# them. The invariant: a set that is in deferred lists alone cannot be among the best.
#
# Weights are counted in whole units, rounded up, which bounds a score from both sides. Only the
# sets that these bounds leave in the running are settled, by adding up their real weights.
#
# Uses base: bits, errors, memory, scores, sorting, vector
# Uses storage: cursors, runs
# Uses query: bounds, probing, sums, weights

cdef enum:
    WINDOW_BYTES = 1 << 14
    SEEK_COST = 24  # the cost of seeking an id in a list, in units of counting one
    PATIENCE = 4  # sets that a window offers in vain before its size classes are worth reading

cdef int window_bits = 14  # a window has 2 ** window_bits ids, or half that with wider counters


def use_window(size_t ids):
    """Sets the number of ids in a window, a power of two from 128 up, so small tests cross many."""
    global window_bits
    window_bits = bit_length(min(max(ids, 128u), <size_t>WINDOW_BYTES)) - 1


cdef struct QueryTerm:
    # One key of the query, and its posting lists.
    double weight
    size_t length  # of its lists, by `row_length`
    uint32_t step  # what it adds to a counter
    int cursor  # its first; -1 if it has none
    bint deferred  # whether its lists are sought in rather than counted


cdef struct RankQuery:
    # One query of a ranking: its sorted u64 keys, their weights, and how to score a count.
    ByteSpan keys
    bint weighted
    const double *weights  # NULL for IDF
    double sets  # how many the index has, for IDF
    ScoreModel scorer


@cython.final
cdef class Ranker:
    """The state of a ranking, whose memory is reused from query to query. For one thread."""

    cdef RunTable table
    cdef Sizes sizes
    cdef ByteSpan skip, allowed  # a byte for each id to leave out; a bit for each that may match
    cdef ScoreModel scorer
    cdef TopK best  # with weights, it goes by lower bounds

    cdef ProbedLists lists
    cdef QueryTerm *terms
    cdef Entry *order  # the terms to count, by id; the first are the best to defer
    cdef size_t term_count, term_room, order_count, order_room
    cdef size_t length  # of the lists that are still counted
    cdef size_t deferred, spare  # the number of deferred terms, and the sum of their steps

    cdef int *waiting  # for each window, the first cursor whose next id lies in it
    cdef size_t windows, window_room
    cdef int shift  # an id's window is `id >> shift`
    cdef Allocation wide_counters  # for a window that is too large for the stack

    cdef bint by_size  # whether a score depends on the set's size
    cdef bint bar_rose  # whether the score to beat has risen since the last `plan`
    cdef bint finished  # whether no further set can be among the best
    cdef size_t needs[SIZE_CLASSES + 1]  # the count that a set of each size class needs
    cdef Sieve sieve

    cdef TopK unsettled, settled  # with weights: a plain list of upper bounds, and exact scores
    cdef PostingCursor *rewound  # a second copy of the cursors, for `settle`
    cdef size_t rewound_room
    cdef size_t lightest  # the least step of any term
    cdef ExactSum sum

    def __cinit__(self, tuple runs, Sizes sizes not None, tree, int metric, k, double threshold,
                  skip, bint estimates, allowed):
        """Takes the arguments of `rank`, which must outlive it.

        With `estimates`, the keys are bands or a sample, and a count only suggests an overlap.
        """
        self.table, self.sizes, self.lists = table_of(runs, tree), sizes, take_spare_lists()
        self.best.k = self.settled.k = REMOVED if k is None else max(1, min(k, REMOVED))
        self.best.threshold = self.settled.threshold = threshold
        self.unsettled.k = REMOVED
        if skip is not None:
            self.skip = span(skip)
        if allowed is not None:
            self.allowed = span(allowed)
            if self.allowed.size < (sizes.count * SIZES_PER_BLOCK + 63) // 64 * 8:
                raise_misfit()
        self.by_size = estimates or metric not in (CONTAINMENT, OVERLAP)

    def __dealloc__(self):
        recycle_lists(self.lists)
        free(self.terms)
        free(self.order)
        free(self.waiting)
        free(self.wide_counters.data)
        free(self.rewound)
        free(self.best.matches)
        free(self.unsettled.matches)
        free(self.settled.matches)

    cdef int make_terms(self, size_t count) except -1 nogil:
        """Makes a term for each of the query's `count` keys, and links the probed cursors to it."""
        cdef PostingCursor *cursor
        cdef QueryTerm *term
        cdef size_t i, row
        self.terms = <QueryTerm *>grow_array(self.terms, &self.term_room, count, sizeof(QueryTerm))
        self.term_count = count
        for i in range(count):
            self.terms[i] = QueryTerm(weight=1, length=0, step=0, cursor=-1, deferred=False)
        for i in range(self.lists.count):
            cursor = &self.lists.cursors[i]
            term = &self.terms[cursor.key]
            cursor.sibling, term.cursor, term.step = term.cursor, i, 1
            term.length += row_length(&cursor.ids)
            for row in range(cursor.row, cursor.stop):
                term.length += row_length(&self.lists.rows[row])
        return 0

    cdef void weigh_terms(self, const RankQuery *query) noexcept nogil:
        """Sets the weight of each term, and the query's total weight in the scorer."""
        cdef bint squared = self.scorer.metric == COSINE
        cdef double heaviest = 0
        cdef int exponent = 0
        cdef size_t i
        cdef QueryTerm *term
        for i in range(self.term_count):
            term = &self.terms[i]
            term.weight = query.weights[i] if query.weights else idf_weight(
                query.sets, self.holders(term)
            )
            heaviest = max(heaviest, term.weight)
        if squared:  # scale them, lest their squares overflow or vanish
            frexp(heaviest, &exponent)
        cdef double scale = ldexp(1, -max(exponent, -1000))
        clear_sum(&self.sum)
        for i in range(self.term_count):
            term = &self.terms[i]
            term.weight *= scale
            add_to_sum(&self.sum, term.weight * term.weight if squared else term.weight)
        self.scorer.query = round_sum(&self.sum)

    cdef inline long long holders(self, const QueryTerm *term) noexcept nogil:
        """Returns the number of sets that the term's key leads to."""
        cdef long long count = 0
        cdef int number = term.cursor
        while number >= 0:
            count += net_id_count(&self.lists.cursors[number], self.lists.rows)
            number = self.lists.cursors[number].sibling
        return count

    cdef int count_in_units(self) except -1 nogil:
        """Chooses the unit of weight, and sets each term's step to its weight in units, rounded up.

        It also copies the cursors, while they are at their starts, for `settle`.
        """
        cdef size_t listed = 0, i
        cdef int exponent
        cdef QueryTerm *term
        clear_sum(&self.sum)
        for i in range(self.term_count):
            if self.terms[i].step:
                add_to_sum(&self.sum, self.terms[i].weight)
                listed += 1
        self.scorer.total = round_sum(&self.sum)
        # The steps must fit a counter of 16 bits (32 for a long query), each rounded up.
        cdef size_t units = (0xFFFE if listed <= 1024 else 0x7FFFFFFF) - listed
        # A power of two, so that no rounding comes between a count and the weight it stands for.
        frexp(self.scorer.total / units, &exponent)
        self.scorer.unit = ldexp(1, max(exponent, -1022))
        self.lightest = REMOVED
        for i in range(self.term_count):
            term = &self.terms[i]
            if term.step:
                term.step = <uint32_t>ceil(term.weight / self.scorer.unit)
                if term.weight > 0:
                    term.step = max(term.step, <uint32_t>1)  # the quotient may have underflowed
                    self.lightest = min(self.lightest, <size_t>term.step)
        self.rewound = <PostingCursor *>grow_array(
            self.rewound, &self.rewound_room, self.lists.count, sizeof(PostingCursor)
        )
        if self.lists.count:
            memcpy(self.rewound, self.lists.cursors, self.lists.count * sizeof(PostingCursor))
        return 0

    cdef int order_terms(self) except -1 nogil:
        """Orders the terms that have postings by step per posting, the best to defer first.

        It also adds up their lengths, and the greatest count that a set can reach.
        """
        cdef QueryTerm *term
        cdef size_t i
        cdef float gain_per_id
        self.order = <Entry *>grow_array(
            self.order, &self.order_room, 2 * self.term_count, sizeof(Entry)
        )
        self.order_count = self.length = self.scorer.most = self.deferred = self.spare = 0
        for i in range(self.term_count):
            term = &self.terms[i]
            if term.step:
                # The leading bits of a float sort as it does, and are near enough.
                gain_per_id = <float>term.step / term.length
                self.order[self.order_count] = Entry(load32(<uint8_t *>&gain_per_id) >> 21, i)
                self.order_count, self.length = self.order_count + 1, self.length + term.length
                self.scorer.most += term.step
        radix_sort(self.order, self.order + self.order_count, self.order_count)
        return 0

    cdef inline void set_cut(self, size_t size_class) noexcept nogil:
        """Sets the sieve's cut for a size class: its need, less what the deferred lists could add.

        Once lists are deferred the cut is at least 1, since some counted list must hold the id.
        """
        cdef size_t cut = max(self.needs[size_class], self.spare + (self.spare > 0)) - self.spare
        if size_class == ANY_SIZE:
            self.sieve.least = cut
        else:
            self.sieve.cuts8[size_class] = self.sieve.cuts16[size_class] = cut
            self.sieve.cuts32[size_class] = cut
            self.sieve.high_bytes[size_class] = cut >> 8

    cdef inline void tighten(self, size_t size_class) noexcept nogil:
        """Raises the count that a size class needs to match the current score to beat."""
        self.needs[size_class] = least_count(
            &self.scorer, &self.best, size_class, self.needs[size_class]
        )
        self.set_cut(size_class)
        if self.needs[ANY_SIZE] > self.scorer.most:
            self.finished = True

    cdef bint could_get_in(self, size_t terms, size_t count) noexcept nogil:
        """Returns whether a set could be among the best with only the first `terms` of the order.

        `count` is the sum of their steps.
        """
        cdef size_t i
        if count < self.needs[ANY_SIZE]:
            return False
        if not self.scorer.unit or count > self.needs[ANY_SIZE] + terms:
            return True
        clear_sum(&self.sum)  # so near that rounding up may have made a tie look like a win
        for i in range(terms):
            add_to_sum(&self.sum, self.terms[self.order[i].id].weight)
        return admits(&self.best, weighted_score(&self.scorer, round_sum(&self.sum), 1))

    cdef void plan(self) noexcept nogil:
        """Raises the needs to the score to beat, and defers the lists no longer worth counting.

        A list is essential unless a set that is only in it and the lists before it must lose. One
        that is not essential is deferred if counting it would cost more than seeking in it.
        """
        cdef size_t terms = self.deferred, count = self.spare, essential = self.length
        cdef size_t size_class, cost
        cdef QueryTerm *term
        self.bar_rose = False
        self.tighten(ANY_SIZE)
        while terms < self.order_count:
            term = &self.terms[self.order[terms].id]
            if self.could_get_in(terms + 1, count + term.step):
                break
            terms, count, essential = terms + 1, count + term.step, essential - term.length
        self.finished = terms == self.order_count and self.needs[ANY_SIZE] > 0
        while self.deferred < terms:
            term = &self.terms[self.order[self.deferred].id]
            # Each other list that is not essential, yet counted, keeps most ids from being sought.
            cost = max(SEEK_COST >> 2 * min(terms - self.deferred - 1, 9u), 2u)
            if term.length < essential * cost + (1u << self.shift) // 64:
                break
            term.deferred, self.deferred = True, self.deferred + 1
            self.spare, self.length = self.spare + term.step, self.length - term.length
        self.set_cut(ANY_SIZE)
        if self.by_size:
            for size_class in range(<size_t>SIZE_CLASSES):
                self.needs[size_class] = max(self.needs[size_class], self.needs[ANY_SIZE])
                self.set_cut(size_class)

    cdef inline int enqueue(self, size_t number, size_t earliest) except -1 nogil:
        """Makes a cursor wait for the window of its next id, which must be `earliest` or later."""
        cdef PostingCursor *cursor = &self.lists.cursors[number]
        cdef size_t window = cursor.id >> self.shift
        if not earliest <= window < self.windows:
            if cursor.id == EXHAUSTED:
                return 0
            raise_damaged("an id is out of range")
        prefetch(cursor.ids.data + 64)
        cursor.next, self.waiting[window] = self.waiting[window], number
        return 0

    cdef inline bint is_promising(self, int number, size_t start, size_t stop) noexcept nogil:
        """Returns whether any id from `start` to `stop` could pass the sieve.

        It goes by the allowed ids, and by the waiting cursors, of which `number` is the first.
        """
        cdef size_t count = 0
        cdef PostingCursor *cursor
        while number >= 0 and count < self.sieve.least:
            cursor = &self.lists.cursors[number]
            if not (cursor.ids.negative or self.terms[cursor.key].deferred):
                count += self.terms[cursor.key].step
            number = cursor.next
        while self.allowed.size and start < stop and not load64(self.allowed.data + start // 8):
            start += 64
        return count >= self.sieve.least and start < stop

    cdef inline size_t whole_count(self, size_t id, size_t count, size_t need) noexcept nogil:
        """Returns an id's count with the deferred lists included.

        It stops early, with some number below `need`, once the id cannot reach that.
        """
        cdef size_t left = self.deferred
        cdef QueryTerm *term
        count += self.spare
        while left and count >= need:
            left -= 1
            term = &self.terms[self.order[left].id]
            if not key_has_id(self.lists.cursors, self.lists.rows, term.cursor, id):
                count -= term.step
        return count

    cdef int offer(self, size_t id, size_t count, size_t size_class) except -1 nogil:
        """Scores a set that passed the sieve, and keeps it if it is among the best so far.

        Returns True if it was turned down for its score or size, which a sieve by size might have
        saved.
        """
        if id < self.skip.size and self.skip.data[id]:
            return False
        count = self.whole_count(id, count, self.needs[size_class])
        if count < self.needs[size_class]:
            return False
        # A sieve that lets a count of 0 through also passes the ids that no set has.
        if count == 0 and id >= self.sizes.count * SIZES_PER_BLOCK:
            return False
        cdef size_t size = self.sizes.size(id, self.table.tree)
        if count == 0 and size == 0:
            return False
        if count > self.scorer.most or size == 0:
            raise_damaged("the runs disagree with the sets")
        cdef ScoredId match = ScoredId(
            highest_score(&self.scorer, count, size, size), id, count, size
        )
        if not (
            self.scorer.smallest <= size <= self.scorer.largest and admits(&self.best, match.score)
        ):
            self.tighten(size_class)
            return True
        if self.scorer.unit:
            return self.put_off(match)
        self.bar_rose |= keep_match(&self.best, match)
        return False

    cdef int put_off(self, ScoredId match) except -1 nogil:
        """Notes a weighted match by its upper bound, and lets its lower bound raise the bar.

        It always returns False, as `offer` does for a set that is not turned down.
        """
        keep_match(&self.unsettled, match)
        # Each shared term was rounded up by less than a unit.
        cdef size_t excess = min(
            match.overlap // self.lightest, self.order_count, <size_t>match.size
        )
        if match.overlap < self.scorer.most:  # else it has them all
            match.score = highest_score(
                &self.scorer, match.overlap - excess, match.size, match.size
            )
        if self.best.k < REMOVED and match.score and admits(&self.best, match.score):
            self.bar_rose |= keep_match(&self.best, match)
        if self.unsettled.count > 16 * self.best.k + (1 << self.shift) // 32:  # probably ties
            self.settle()
            self.bar_rose = True
        return False

    cdef int settle(self) except -1 nogil:
        """Scores the unsettled matches by their real weights, and leaves the exact best in `best`.
        """
        cdef ScoredId match
        cdef size_t i, key
        for i in range(self.unsettled.count):
            match = self.unsettled.matches[i]
            if match.score < score_to_beat(&self.best) or not admits(&self.settled, match.score):
                continue
            clear_sum(&self.sum)
            match.overlap = 0
            for key in range(self.term_count):
                if key_has_id(self.rewound, self.lists.rows, self.terms[key].cursor, match.id):
                    add_to_sum(&self.sum, self.terms[key].weight)
                    match.overlap += 1
            match.score = weighted_score(&self.scorer, round_sum(&self.sum), match.size)
            if match.score and admits(&self.settled, match.score):
                keep_match(&self.settled, match)
        self.unsettled.count, self.best.count = 0, self.settled.count
        self.best.matches = <ScoredId *>grow_array(
            self.best.matches, &self.best.room, self.best.count, sizeof(ScoredId)
        )
        if self.best.count:
            memcpy(self.best.matches, self.settled.matches, self.best.count * sizeof(ScoredId))
        return 0
