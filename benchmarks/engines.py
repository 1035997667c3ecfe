"""lshdb and its peers behind one interface, each used as its own documentation suggests.

An engine takes the sets and a scratch directory, builds its index, and returns its searches by
(job, label). A search takes a list of strings and returns keys. The job "top" is top-10
containment, and "near" is Jaccard 0.8 or more.
"""

from functools import partial

import datasketch
import numpy as np
import pyarrow as pa
import rensa
import SetSimilaritySearch
import sp_matmul_rs
import tantivy
from scipy import sparse

import lshdb
from benchmarks.data import incidence

HASHES = 128


def with_lshdb(sets, path):
    db = lshdb.open(path, create=True)
    db.put_many(sets)

    def search(query, **options):
        return [hit.key for hit in db.search(query, **options)]

    return {
        ("top", "lshdb"): search,
        ("near", "lshdb"): partial(search, metric="jaccard", threshold=0.8),
        # With postings and no cap, `alsh` would hand over to them; see benchmarks.accuracy.
        ("top", "lshdb alsh, 50 candidates"): partial(search, method="alsh", candidates=50),
        ("top", "lshdb alsh, 1000 candidates"): partial(search, method="alsh", candidates=1000),
    }


def with_scipy(sets, path):
    keys, (vocabulary, matrix) = [key for key, _ in sets], incidence(sets)

    def best(overlaps):
        chosen = (
            np.argpartition(-overlaps, 10)[:10] if len(overlaps) > 10 else np.arange(len(overlaps))
        )
        return chosen[np.argsort(-overlaps[chosen])]

    def rows(query):
        known = [row for row in map(vocabulary.get, query) if row is not None]
        return np.array(known, np.int32), np.ones(len(known), np.int32)

    def sparse_product(query):
        known, ones = rows(query)
        starts = np.array([0, len(known)], np.int32)
        product = sparse.csr_matrix((ones, known, starts), (1, len(vocabulary))) @ matrix
        return [keys[i] for i in product.indices[best(product.data)]]

    def dense_product(query):
        known, ones = rows(query)
        return [keys[i] for i in best(matrix[known].T @ ones)]

    return {
        ("top", "SciPy, sparse result"): sparse_product,
        ("top", "SciPy, dense result"): dense_product,
    }


def with_sp_matmul(sets, path):
    keys, (vocabulary, matrix) = [key for key, _ in sets], incidence(sets)
    matrix = matrix.astype(np.float32)
    matrix.sort_indices()

    def search(query):
        known = np.array([row for row in map(vocabulary.get, query) if row is not None], np.int32)
        arrays = np.ones(len(known), np.float32), known, np.array([0, len(known)], np.int32)
        row = sparse.csr_matrix(arrays, (1, len(vocabulary)))
        return [
            keys[i] for i in sp_matmul_rs.sp_matmul_topn(row, matrix, top_n=10, sort=True).indices
        ]

    return {("top", "sp-matmul-rs"): search}


def with_tantivy(sets, path):
    builder = tantivy.SchemaBuilder()
    builder.add_text_field("element", tokenizer_name="raw", index_option="basic")
    schema = builder.build()
    index = tantivy.Index(schema, str(path))
    # One thread and a large heap make one segment, whose documents keep their order.
    writer = index.writer(heap_size=2_000_000_000, num_threads=1)
    for _, elements in sets:
        writer.add_document(tantivy.Document(element=elements))
    writer.commit()
    writer.wait_merging_threads()
    index.reload()
    searcher, query_of = index.searcher(), tantivy.Query
    assert searcher.num_segments == 1

    def search(query):
        terms = (query_of.term_query(schema, "element", element, "basic") for element in query)
        clauses = [(tantivy.Occur.Should, query_of.const_score_query(term, 1)) for term in terms]
        found = searcher.search(query_of.boolean_query(clauses), 10, count=False)
        return [sets[address.doc][0] for _, address in found.hits]

    return {("top", "tantivy"): search}


_BLANK = datasketch.MinHash(HASHES)


def minhash(elements):
    sketch = _BLANK.copy()  # as MinHash.bulk does, to share the permutations
    sketch.update_batch([element.encode() for element in elements])
    return sketch


def fill_lsh(index, sets):
    with index.insertion_session() as session:
        for key, elements in sets:
            session.insert(key, minhash(elements), check_duplication=False)
    return index


def with_lsh(sets, path):
    index = fill_lsh(datasketch.MinHashLSH(0.8, HASHES), sets)
    return {("near", "datasketch LSH"): lambda query: index.query(minhash(query))}


def with_forest(sets, path):
    index = datasketch.MinHashLSHForest(HASHES)
    for key, elements in sets:
        index.add(key, minhash(elements))
    index.index()
    return {("top", "datasketch Forest"): lambda query: index.query(minhash(query), 10)}


def with_ensemble(sets, path):
    index = datasketch.MinHashLSHEnsemble(0.5, HASHES)
    index.index([(key, minhash(elements), len(elements)) for key, elements in sets if elements])
    return {("top", "datasketch Ensemble"): lambda q: list(index.query(minhash(q), len(q)))}


def with_rensa(sets, path):
    index = rensa.RMinHashLSH(0.8, HASHES, 16)
    lists = [elements for _, elements in sets]
    index.insert_matrix(rensa.RMinHash.digest_matrix_from_token_sets(lists, HASHES, 0))

    def search(query):
        sketch = rensa.RMinHash(HASHES, 0)
        sketch.update(query)
        return [sets[i][0] for i in index.query(sketch)]

    return {("near", "rensa"): search}


def with_set_similarity_search(sets, path):
    index = SetSimilaritySearch.SearchIndex([elements for _, elements in sets], "jaccard", 0.8)
    return {("near", "SetSimilaritySearch"): lambda q: [sets[i][0] for i, _ in index.query(q)]}


def with_lance(sets, path):
    import lance  # large, and so needed only if it is chosen
    from lance.query import MinHashQuery

    def text(elements):  # Lance indexes text, so each element has to be one word
        return " ".join([element.replace(" ", "_") for element in elements])

    table = pa.table({"key": [key for key, _ in sets], "text": [text(e) for _, e in sets]})
    dataset = lance.write_dataset(table, path)
    tokenizer = {"base_tokenizer": "whitespace", "lower_case": False, "ascii_folding": False}
    parameters = {"num_hashes": HASHES, "num_bands": 16, "shingle_size": 1, "tokenizer": tokenizer}
    dataset.create_scalar_index("text", lance.indices.IndexConfig("minhashlsh", parameters))

    def search(query):
        nearest = MinHashQuery(text(query), "text")
        found = dataset.to_table(["key", "_distance"], nearest=nearest, limit=1000).to_pydict()
        return [key for key, d in zip(found["key"], found["_distance"], strict=True) if d <= 0.2]

    return {("near", "Lance"): search}


ENGINES = {
    "lshdb": with_lshdb,
    "scipy": with_scipy,
    "sp-matmul-rs": with_sp_matmul,
    "tantivy": with_tantivy,
    "lsh": with_lsh,
    "forest": with_forest,
    "ensemble": with_ensemble,
    "rensa": with_rensa,
    "setsimilaritysearch": with_set_similarity_search,
    "lance": with_lance,
}
