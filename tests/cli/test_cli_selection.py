"""The commands that count, delete and export by metadata, set it, and find neighbours."""


def keys(result):
    return [row["key"] for row in result.rows]


def test_count(shop):
    assert shop("count", "db").out == "3\n"
    assert shop("count", "db", "--where", "age>=30").out == "1\n"
    assert shop("count", "db", "--where-any", "city=Oslo", "--where-any", "city=Rome").out == "2\n"


def test_export_some(shop):
    assert keys(shop("export", "db", "--where", "city!=Oslo")) == ["bob", 7]
    shop("export", "db", "--where", "city=Oslo", "--salvage", code=2)


def test_delete_by_metadata(shop):
    shop("delete", "db", code=2)
    assert "deleted 0 sets" in shop("delete", "db", "bob", "--where", "city=Oslo").err
    assert "deleted 1 set" in shop("delete", "db", "--where", "age<31").err
    shop("delete", "db", "7", "nobody", "--where", "city!=Rome", code=1)
    assert list(shop.stored()) == ["bob"]


def test_set_meta(shop):
    shop("set-meta", "db", "7", '{"on": {"$isotime": "2024-03-01"}}')
    shop("set-meta", "db", "ann", "null")
    shop("apply", "db", stdin='{"op": "set_meta", "key": "bob", "meta": {"age": 9}}')
    for bad in ("seen=true", "[1]"):
        shop("set-meta", "db", "bob", bad, code=2)
    shop("set-meta", "db", "nobody", "{}", code=1)
    assert "needs JSON" in shop("apply", "db", stdin="set_meta bob x", code=3).err
    metas = [row["meta"] for row in shop("export", "db").rows]
    assert metas == [None, {"age": 9}, {"on": {"$isotime": "2024-03-01"}}]


def test_neighbors_and_exclusion(shop):
    search = "search", "db", "--key", "ann", "-k", 1, "--json"
    assert keys(shop(*search)) == ["ann"]
    assert keys(shop(*search, "--exclude", "ann", "--exclude", "bob")) == [7]
    found = shop("neighbors", "db", "ann", "--json", "--meta")
    assert [(row["key"], row["score"]) for row in found.rows] == [("bob", 2 / 5), (7, 1 / 3)]
    assert keys(shop("neighbors", "db", 7, "--json", "--where", "city=Rome")) == ["bob"]
    shop("neighbors", "db", "nobody", code=1)
