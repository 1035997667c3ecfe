"""`write FOLDER` makes an index and notes its answers; `read FOLDER` must get the same."""

import platform
import random
import sys
from pathlib import Path

import lshdb


def texts() -> dict[int, str]:
    rng = random.Random(0)
    words = [*(f"word{number}" for number in range(300)), "Straße", "東京", "ＣＡＦÉ"]
    originals = [rng.choices(words, k=rng.choice([5, 60, 200])) for _ in range(200)]
    return {key: " ".join([*rng.choice(originals), rng.choice(words)]) for key in range(600)}


def answers(db: lshdb.Index) -> str:
    queries = [*texts().values()][:20]
    found: list[object] = [db.check(), [*db.pairs(0.8)], [*db.duplicates(0.8)]]
    found += [(db.signature(key).tolist(), sorted(map(str, db.get(key)))) for key in db]
    found += [db.search_many(texts=queries, method=way) for way in ("exact", "minhash", "alsh")]
    found += [db.search(range(50), metric="cosine", where={"even": True})]
    return repr(found)


verb, folder = sys.argv[1], Path(sys.argv[2])
with lshdb.open(folder / "index", create=verb == "write") as index:
    if verb == "write":
        index.put_many(texts=texts())
        index.put_many((f"{n}.", range(n, 100 * n), {"even": n % 2 == 0}) for n in range(50))
        index.delete(7)
        (folder / "answers").write_text(answers(index), "utf-8")
    elif answers(index) != (folder / "answers").read_text("utf-8") or index.check():
        sys.exit(f"the answers differ on {platform.machine()}")
    print(f"{verb} {folder.name} on {platform.machine()}, kernels {index.stats().kernels}: ok")
