import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.sketch import BufferedMinHash, MinHasher

updates = st.lists(st.tuples(st.integers(0, 25), st.booleans()), max_size=30)


def apply(members, stream):
    for element, insert in stream:
        (members.add if insert else members.discard)(element)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.sets(st.integers(0, 25)), st.lists(updates, max_size=4), st.integers(1, 4), st.data())
def test_any_stream_gives_the_signature_from_scratch(members, streams, depth, data):
    sketch = BufferedMinHash(6, 2, recover=lambda: members, depth=depth, elements=members)
    for stream in streams:
        # The caller's own copy may have seen any part of the stream.
        seen = data.draw(st.integers(0, len(stream)))
        apply(members, stream[:seen])
        sketch.update([element for element, _ in stream], [insert for _, insert in stream])
        apply(members, stream[seen:])
        assert sketch.signature.tolist() == MinHasher(6, 2).signature(members).tolist()


@settings(derandomize=True, deadline=None, max_examples=100)
@given(updates, st.integers(1, 3))
def test_single_updates_give_the_signature_from_scratch(stream, depth):
    members = set()
    sketch = BufferedMinHash(6, recover=lambda: members, depth=depth)
    for element, insert in stream:
        (sketch.insert if insert else sketch.delete)(element)
        apply(members, [(element, insert)])
        assert sketch.signature.tolist() == sketch.hasher.signature(members).tolist()


def test_figure_1_where_a_buffer_without_a_threshold_goes_wrong():
    hasher = MinHasher(1)
    a, b, c, d = sorted("abcd", key=lambda element: hasher.signature([element])[0])
    sketch = BufferedMinHash(1, recover=lambda: [c, d], depth=2, elements=[a, b, c])
    sketch.delete(b)
    sketch.insert(d)
    assert sketch.faults == 0
    sketch.delete(a)
    assert sketch.faults == 1
    assert sketch.signature.tolist() == hasher.signature([c]).tolist()


def count_faults(depth):
    members, calls, changes = set(range(300)), [], 0
    recover = lambda: calls.append(1) or members  # noqa: E731
    sketch = BufferedMinHash(16, recover=recover, depth=depth, elements=members)
    for element in range(300):
        before = sketch.signature
        members.remove(element)
        sketch.delete(element)
        changes += (before != sketch.signature).any()
    assert sketch.faults == len(calls)
    return sketch.faults, changes


def test_depth_one_faults_whenever_a_minimum_leaves_and_deeper_buffers_seldom_do():
    faults, changes = count_faults(1)
    assert faults == changes
    assert faults > 2 * count_faults(4)[0] > 4 * count_faults(32)[0] > 0


def test_a_failed_recovery_is_tried_again_and_loses_nothing():
    source = {}
    sketch = BufferedMinHash(64, recover=lambda: source["set"], depth=1, elements=range(4))
    with pytest.raises(KeyError):
        sketch.update([0, 9], [-1, 1])
    with pytest.raises(KeyError):
        sketch.to_bytes()
    source["set"] = range(4)
    assert sketch.signature.tolist() == sketch.hasher.signature([1, 2, 3, 9]).tolist()
    assert sketch.faults == 1


def test_a_loaded_sketch_goes_on_without_recovering():
    sketch = BufferedMinHash(8, 3, recover=lambda: range(100), depth=16)
    sketch.update(np.arange(100))
    loaded = BufferedMinHash.from_bytes(sketch.to_bytes(), pytest.fail)
    loaded.update(range(20), False)
    assert loaded.signature.jaccard(MinHasher(8, 3).signature(range(20, 100))) == 1


def test_bad_input_changes_nothing():
    sketch = BufferedMinHash(8, recover=list)
    with pytest.raises(InvalidValueError, match="for 2 elements"):
        sketch.update([1, 2], [True])
    with pytest.raises(InvalidValueError, match="True or"):
        sketch.update([1, 2], ["insert", "delete"])
    with pytest.raises(InvalidTypeError, match="float"):
        sketch.update([1, 2.5])
    assert sketch.signature.cardinality() == 0
    with pytest.raises(InvalidTypeError, match="recover"):
        BufferedMinHash(recover={1, 2})
