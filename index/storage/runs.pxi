# Cached access to the blocks of runs, and to the blocks that hold the sets' sizes.
#
# Uses base: bits, elements, errors, memory, vector
# Uses storage: records, tree

cdef enum:
    SIZES_PER_BLOCK = 1000

cdef uint32_t NO_SIZES[SIZES_PER_BLOCK]  # zeros, for which an empty record stands


cdef class BlockCache:
    """Remembers where the blocks with one name and consecutive numbers are stored.

    Each is looked up once, so they must neither move nor change while this is in use. Threads may
    share it. If it has a `home`, it looks there, and not in the tree that a kernel is given.
    """

    cdef public Tree home
    cdef bytes owner
    cdef dict held
    cdef ByteSpan name
    cdef ByteSpan *spans
    cdef size_t count
    cdef uint8_t *checked  # a flag for each block whose checksum was found right; or NULL

    cdef int prepare(self, bytes name, size_t count) except -1:
        """Sets the name and the number of the blocks. A subclass calls this when it is created."""
        self.owner, self.name, self.count = name, span(name), count
        if self.name.size > LONGEST_KEY:
            raise ValueError("the name is too long")
        self.spans = <ByteSpan *>calloc(count + 1, sizeof(ByteSpan))
        if self.spans == NULL:
            raise MemoryError
        return 0

    def __dealloc__(self):
        free(self.spans)

    def hold(self, size_t number, block):
        """Keeps a copy of a block, which is used in place of any that is stored."""
        if number >= self.count:
            raise_misfit()
        # Decoders may load a whole word at a block's end, where a stored one has its checksum.
        copy = b"".join([block, bytes(CHECKSUM_BYTES)])
        if self.held is None:
            self.held = {}
        self.held[number] = copy
        self.spans[number] = ByteSpan(span(copy).data, len(copy) - CHECKSUM_BYTES)

    @cython.final
    cdef inline int load(self, size_t number, void *tree, ByteSpan *block) except -1 nogil:
        """Points `block` at a block's bytes. The first call looks it up in the `Tree`, and checks
        it.
        """
        cdef bint is_checked
        if number >= self.count:
            raise_damaged("an id is out of range")
        block[0] = self.spans[number]
        # Another thread may be halfway through filling the slot, so test both fields.
        if block.data == NULL or block.size == 0:
            is_checked = self.checked != NULL and self.checked[number]
            if self.home is not None:
                tree = <void *>self.home
            (<Tree>tree).require(self.name, number, block, not is_checked)
            self.spans[number] = block[0]
            if self.checked:
                self.checked[number] = True
        return 0


@cython.final
cdef class Sizes(BlockCache):
    """The size of each set by its id, in `count` stored blocks of u32, and the sizes' classes."""
    cdef uint8_t *classes  # a byte an id, for the vector loops; filled a block at a time
    cdef uint8_t *classified  # a flag for each block whose classes are filled in

    def __cinit__(self, bytes name not None, size_t count):
        self.prepare(name, count)
        self.classes = <uint8_t *>reallocate(NULL, count * (SIZES_PER_BLOCK + 1) + 64)
        self.classified = self.classes + count * SIZES_PER_BLOCK + 64
        memset(self.classified - 64, 0, 64 + count)

    def __dealloc__(self):
        free(self.classes)

    def hold(self, size_t number, block):
        """Keeps a copy of a block of sizes, and forgets the classes of those that it replaces."""
        BlockCache.hold(self, number, block)
        self.classified[number] = False

    cdef inline const uint8_t *block(self, size_t number, void *tree) except NULL nogil:
        """Returns a block of sizes. Raises CorruptError if it has a wrong length."""
        cdef ByteSpan block
        self.load(number, tree, &block)
        if block.size == 0:
            return <uint8_t *>NO_SIZES
        if block.size != 4 * SIZES_PER_BLOCK:
            raise_damaged("a block of sizes is cut short")
        return block.data

    cdef inline Py_ssize_t size(self, size_t id, void *tree) except -1 nogil:
        """Returns the number of elements in the set with this id."""
        return load32(self.block(id // SIZES_PER_BLOCK, tree) + 4 * (id % SIZES_PER_BLOCK))

    cdef int classify(self, size_t start, size_t stop, void *tree) except -1 nogil:
        """Returns whether `classes` is filled in for the ids from `start` to `stop`.

        Given a tree, it reads the blocks that this takes. With NULL it only asks.
        """
        cdef size_t stop_block = min((stop - 1) // SIZES_PER_BLOCK + 1, self.count), number
        for number in range(start // SIZES_PER_BLOCK, stop_block):
            if not is_published(&self.classified[number]):
                if tree == NULL:
                    return False
                loops.classify(
                    self.classes + number * SIZES_PER_BLOCK, self.block(number, tree),
                    SIZES_PER_BLOCK
                )
                publish(&self.classified[number])
        return True


@cython.final
cdef class Run(BlockCache):
    """A sorted run of postings, stored in blocks.

    `fences` holds the last key of each block, and keys below `floor` are void. `checked` has a byte
    for each block, which is set so that its checksum is computed only once.
    """
    cdef object owners
    cdef const uint8_t *fences
    cdef uint64_t floor

    def __cinit__(self, bytes name not None, fences, uint64_t floor, checked):
        cdef ByteSpan source = span(fences), flags = span(checked, PyBUF_WRITABLE)
        if flags.size < source.size // 8:
            raise_misfit()
        self.prepare(name, source.size // 8)
        self.owners = (fences, checked)  # keeps both buffers alive
        self.fences, self.floor, self.checked = source.data, floor, flags.data


cdef struct RunTable:
    # The runs of one table, as borrowed pointers that can be used without the GIL.
    void **runs  # each a Run, oldest first
    size_t count
    void *tree


cdef RunTable table_of(tuple runs, tree) except *:
    """Returns a view of the runs and their tree, which is valid while both arguments live."""
    if not isinstance(tree, Tree):
        raise TypeError("expected a Tree")
    for run in runs:
        <Run?>run  # raises TypeError for anything else
    return RunTable(<void **>PySequence_Fast_ITEMS(runs), len(runs), <void *>tree)
