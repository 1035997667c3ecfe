"""What `match` takes for the same thing, and what it says when it cannot tell."""

import random
from itertools import combinations
from string import ascii_lowercase

import numpy as np
import pytest

import lshdb
from lshdb.jobs.match.decisions import linkage
from lshdb.jobs.match.scores.pairs import ScoredPairs
from lshdb.jobs.match.scores.scoring import Scorer


def table(header, *lines):
    names = header.split("|")
    return [
        {"id": at, **dict(zip(names, line.split("|"), strict=True))}
        for at, line in enumerate(lines, 1)
    ]


def ids(rows):
    return [(row["left_id"], row["right_id"]) for row in rows]


def groups(rows):
    found = {}
    for head, member in ids(rows):
        found.setdefault(head, {head}).add(member)
    return sorted(map(sorted, found.values()))


def word(rng, length=7):
    return "".join(rng.choices(ascii_lowercase, k=length))


def slipped(rng, text):
    at = rng.randrange(len(text))
    return text[:at] + rng.choice(ascii_lowercase) + text[at + 1 :]


def households(count, shared, seed=0):
    """Two tables of people in households of any size. The first `shared` rows are in both."""
    rng, people = random.Random(seed), []
    while len(people) < 2 * count:
        last, street = word(rng), f"{word(rng)} {word(rng)} road"
        size = rng.choice([1, 1, 1, 1, 2, 2, 3, 4, 5])
        people += [{"first": word(rng, 5), "last": last, "street": street} for _ in range(size)]
    rng.shuffle(people)
    right = people[:shared] + people[count : 2 * count - shared]
    right = [row | {"street": slipped(rng, row["street"])} for row in right]
    return [[{"id": at, **row} for at, row in enumerate(rows)] for rows in (people[:count], right)]


def test_a_model_goes_to_its_own_code_however_that_is_spelt(both_kernels):
    left = table(
        "name",
        "Orla XR500 cordless vacuum cleaner grey",
        "Finch Tab 9 64GB silver",
        "Dunmore toaster T42 2.5 kW chrome",
    )
    right = table(
        "name",
        "Orla XR700 cordless vacuum cleaner grey",
        "Orla XR-500 vacuum",
        "Finch Tab 9 128GB silver",
        "Tab 9 (64 GB) from Finch",
        "Dunmore toaster T44 2.8 kW chrome",
    )
    assert ids(lshdb.match(left, right, one_to_one=True)) == [(1, 2), (2, 4)]
    rows = lshdb.match(left, right, details=True)
    assert ids(rows) == [(1, 2), (2, 4), (3, 5)]
    assert [row["verdict"] for row in rows] == ["match", "match", "no"]


@pytest.mark.parametrize(
    ("ours", "same", "other"),
    [
        ("Tides of the estuary, Part II", "Tides of the estuary part 2", "Part III"),
        ("Tides of the estuary, Part A", "Tides of estuary (part a)", "Part B"),
        ("Tides of the estuary, 2.5 m", "Tides of the estuary 2,50m", "25 m"),
        ("Tides of the estuary, vol 01", "Tides of the estuary vol 1", "vol 02"),
    ],
)
def test_another_part_or_quantity_is_another_thing(ours, same, other):
    rows = lshdb.match([ours], [f"Tides of the estuary, {other}", same], k=2)
    assert rows[0]["right_text"] == same
    assert rows[1]["score"] < 0.75 * rows[0]["score"]


def test_parts_and_years_of_a_series_are_not_grouped():
    rows = table(
        "title|year",
        "Lichens of the chalk downs. Part I|1987",
        "Lichens of the chalk downs. Part II|1987",
        "Yearbook of the harbour board 2011|2011",
        "Yearbook of the harbour board 2012|2012",
        "LICHENS OF THE CHALK DOWNS, part 1|1987",
        "Minutes of the parish council|2003",
        "Minutes of the parish council|2004",
    )
    assert groups(lshdb.match(rows)) == [[1, 5]]


@pytest.mark.parametrize("threshold", [None, 0.5])
def test_exact_copies_do_not_crowd_out_their_variants(threshold):
    names = "Copper Kettle Tearoom Ltd", "COPPER KETTLE TEAROOM", "Coper Kettle Tearoom Ltd."
    rows = table("name|town", *[f"{name}|Ely" for name in names] * 40, "Marsh Cycles|Hull")
    assert groups(lshdb.match(rows, threshold=threshold)) == [list(range(1, 121))]


@pytest.mark.parametrize("others", [0, 300])
def test_a_dummy_value_or_a_lone_city_groups_no_one(others):
    rng, notes = random.Random(0), []
    rows = table(
        "name|email|phone|city",
        *(f"{name}|nobody@mail.test|999-999-9999|Leeds" for name in ("Al Roe", "Bo Li", "Cy Orr")),
        *["|||Derby"] * 2,
        "Nina Voss|nv@mail.test|555-017-2210|Derby",
        "Nina Vos|nv@mail.test|555-017-2210|Derby",
        *(
            f"{word(rng)} {word(rng)}|{word(rng)}@mail.test|{rng.getrandbits(32)}|{city}"
            for city in rng.choices(["Leeds", "Derby", "York", "Bath", "Hull"], k=others)
        ),
    )
    assert groups(lshdb.match(rows, progress=notes.append)) == [[6, 7]]
    assert any("ignored 'nobody@mail.test' in email" in (note.note or "") for note in notes)
    [thin] = lshdb.match(rows[3:4] + rows[5:], rows[4:], details=True)[:1]
    assert (thin["right_id"], thin["verdict"] == "match") == (5, False)


def test_what_one_persons_records_share_is_no_placeholder():
    names = "Nina Voss", "N. Voss", "Voss, Nina", "Nina Vos"
    rows = table("name|email", *(f"{name}|nina.voss@mail.test" for name in names), "Al Roe|a@b.c")
    assert groups(lshdb.match(rows)) == [[1, 2, 3, 4]]


def test_details_add_columns_and_change_no_other():
    left = table("name|city|zip", "Ann Lee|Leeds|", "Bo Chan|York|41235")
    right = table("name|city|zip", "Ann Lee|Derby|77001", "Bo Chan|York|41235", "Bo Chen|York|")
    plain, rows = lshdb.match(left, right), lshdb.match(left, right, details=True)
    assert [{name: row[name] for name in plain[0]} for row in rows] == plain
    assert [rows[0][f"agreement_{name}"] for name in ("name", "city", "zip")] == [1, 0, None]
    assert rows[1]["runner_up_score"] == lshdb.match(left, right, k=2)[-1]["score"]


@pytest.mark.parametrize(
    ("shared", "one_to_one"), [(0, True), (120, True), (500, True), (120, False), (500, False)]
)
def test_members_of_a_household_are_told_apart(shared, one_to_one, tmp_path):
    left, right = households(600, shared)
    found = set(ids(lshdb.match(left, right, one_to_one=one_to_one, unmatched=tmp_path / "r.csv")))
    assert len(found ^ {(at, at) for at in range(shared)}) <= 20  # Half have a housemate there.


def test_tables_that_repeat_their_records_are_still_paired(tmp_path):
    rng = random.Random(0)
    things = [f"{word(rng)} {word(rng)} {word(rng)}" for _ in range(150)]
    once, thrice = things, [slipped(rng, text) for text in things for _ in range(3)]
    for left, right in ((once, thrice), (thrice, once)):
        assert len(lshdb.match(left, right, one_to_one=True)) == 150
        assert len(lshdb.match(left, right, unmatched=tmp_path / "rest.csv")) == len(left)


@pytest.mark.parametrize("threshold", [None, 0.5])
def test_identical_rows_are_paired_off_without_a_search_for_each(monkeypatch, threshold):
    searched, nearest = [], Scorer.nearest

    def counting(self, rows, k, **options):
        searched.append(len(rows) * k)
        return nearest(self, rows, k, **options)

    monkeypatch.setattr(Scorer, "nearest", counting)
    left, right = table("name", *["Ann Lee"] * 3000), table("name", *["Ann Lee"] * 2900)
    found = ids(lshdb.match(left, right, one_to_one=True, threshold=threshold))
    assert found == [(at, at) for at in range(1, 2901)]
    assert sum(searched) < 50


def test_the_cut_follows_the_data():
    rng = random.Random(0)
    things = [[word(rng) for _ in range(8)] for _ in range(150)]
    # Records that each have only half of a thing's words are less alike than a fixed cut asks.
    rows = table("text", *(" ".join(rng.sample(thing, 4)) for thing in things for _ in range(6)))
    found = {pair for group in groups(lshdb.match(rows)) for pair in combinations(group, 2)}
    assert all((one - 1) // 6 == (other - 1) // 6 for one, other in found)
    assert len(found) > 0.9 * 150 * 15
    valley = np.concatenate([np.linspace(0.2, 0.55, 3000), np.linspace(0.8, 1, 500)])
    assert 0.6 < linkage.choose_cut(valley) <= 0.7


@pytest.mark.parametrize("seed", range(10))
def test_average_linkage_merges_as_the_textbook_does(seed):
    rng, count, cut = random.Random(seed), 25, 0.3
    weights = {pair: rng.random() for pair in combinations(range(count), 2) if rng.random() < 0.3}

    def link(clusters):
        ours, theirs = clusters
        total = sum(weights.get((min(a, b), max(a, b)), 0) for a in ours for b in theirs)
        return total / (len(ours) * len(theirs))

    clusters = [[node] for node in range(count)]
    while link(best := max(combinations(clusters, 2), key=link)) >= cut:
        clusters = [cluster for cluster in clusters if cluster not in best] + [best[0] + best[1]]
    edges = ScoredPairs(*np.array(list(weights)).T, np.array(list(weights.values())))
    labels = linkage.average_linkage(edges, count, 30, cut).labels
    found = [np.flatnonzero(labels == label).tolist() for label in set(labels.tolist())]
    assert sorted(found) == sorted(map(sorted, clusters))


def test_the_report_shows_the_runner_up_and_where_codes_differ(tmp_path):
    right = ["Orla XR700 vacuum", "Orla XR-500 vac"]
    lshdb.match(["Orla XR500 vacuum"], right, report=tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Runner-up, 0." in page and "<b>Match</b>" in page
    assert '<mark>XR</mark><mark class="differs">700</mark>' in page
