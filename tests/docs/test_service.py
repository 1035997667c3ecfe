"""The example service and the manual's dependency, served by uvicorn's workers on loopback."""

import doctest
import http.client
import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urlencode

import pytest

import lshdb

ROOT = Path(__file__).parents[2]
PATIENCE = 60  # seconds; only a hang takes them
WORKERS = 2

# The example, with the manual's endpoint added, and variants of it.
APP = """
import lshdb
import reject_reposts

db = lshdb.open("baskets.lshdb", create=True)
{manual}

def unqueued():
    with db.transaction() as tx:
        yield tx

def snapshot():
    with db.snapshot() as snapshot:
        yield snapshot

@app.put("/unqueued/{{key}}/{{item}}")
def add_unqueued(key: str, item: str, tx=Depends(unqueued, scope="function")):
    return tx.add(key, [item])

@app.put("/async/{{key}}/{{item}}")
async def add_on_the_loop(key: str, item: str, tx=Depends(transaction, scope="function")):
    return tx.add(key, [item])

@app.put("/failing/{{key}}")
def fail(key: str, tx=Depends(transaction, scope="function")):
    tx.put(key, [1])
    raise reject_reposts.HTTPException(418)

@app.get("/baskets/{{key}}")
def size(key: str, snapshot=Depends(snapshot)):
    return snapshot.size(key)

service = reject_reposts.app
service.mount("/manual", app)
"""

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the server inherits its socket")


def manuals_dependency():
    section = (ROOT / "docs/services.md").read_text("utf-8").split("## A transaction as")[1]
    block = re.search(r"```pycon\n(.*?)```", section, re.S)[1]
    return "import asyncio\n" + doctest.script_from_examples(block)


class Client:
    def __init__(self, port, folder):
        self.port, self.folder = port, folder

    def __call__(self, method, path, body=None, **query):
        """Returns the status and the decoded body of one request, on a connection of its own."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)
        try:
            headers = {"Content-Type": "application/json"}
            sent = None if body is None else json.dumps(body)
            connection.request(method, f"{path}?{urlencode(query)}", sent, headers)
            response = connection.getresponse()
            content = response.read()
            assert response.status != 500, (self.folder / "log").read_text()[-3000:]
            return response.status, json.loads(content or "null")
        finally:
            connection.close()


@pytest.fixture(scope="module")
def call(tmp_path_factory):
    """A client of a server all of whose workers are up."""
    folder = tmp_path_factory.mktemp("service")
    (folder / "served.py").write_text(APP.format(manual=manuals_dependency()))
    path = os.pathsep.join([str(ROOT / "examples"), os.environ.get("PYTHONPATH", "")])
    with socket.create_server(("127.0.0.1", 0)) as listener, (folder / "log").open("w") as log:
        port, descriptor = listener.getsockname()[1], listener.fileno()
        options = f"--fd {descriptor} --workers {WORKERS} --timeout-worker-healthcheck {PATIENCE}"
        server = subprocess.Popen(
            [sys.executable, "-m", "uvicorn", "served:service", *options.split()],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": path, "INDEX": "posts.lshdb"},
            stdout=subprocess.DEVNULL,
            stderr=log,
            pass_fds=[descriptor],
            start_new_session=True,  # a process group of its own, which is all that is killed
        )
    try:
        deadline = time.monotonic() + PATIENCE
        while (said := (folder / "log").read_text()).count("startup complete") < WORKERS:
            assert time.monotonic() < deadline and "Traceback" not in said, said
            time.sleep(0.05)
        yield Client(port, folder)
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()


def post(text, day=1, tags=()):
    return {"text": text, "posted": f"2026-05-{day:02}T09:00Z", "tags": list(tags)}


@pytest.fixture(autouse=True)
def no_posts(call):
    call("DELETE", "/posts", before="2100-01-01T00:00Z")


def test_of_copies_that_race_exactly_one_is_stored(call):
    def submit(number):
        words = " ".join(f"w{number // 6}x{i}" for i in range(60))
        return call("PUT", f"/posts/{number}", post(f"{words} copy{number}"))

    with ThreadPoolExecutor(18) as pool:
        answers = list(pool.map(submit, range(120)))
    stored = [number for number, (status, _) in enumerate(answers) if status == 201]
    assert [number // 6 for number in stored] == [*range(20)]
    for number, (status, body) in enumerate(answers):
        if number not in stored:
            assert (status, body["detail"]["repost_of"]) == (409, str(stored[number // 6]))
    with lshdb.open(call.folder / "posts.lshdb") as db:
        assert (sorted(map(int, db)), db.check()) == (stored, [])


def test_posts_are_searched_counted_retagged_and_expired(call):
    def found(**filters):
        _, hits = call("GET", "/posts", text="a red bicycle with a bell", **filters)
        return sorted(hit["key"] for hit in hits)

    call("PUT", "/posts/old", post("For sale: a red bicycle with a bell", 1, ["sale"]))
    call("PUT", "/posts/new", post("A red bicycle with a bell, hardly used", 9, ["sale", "x"]))
    call("PUT", "/posts/lost", post("Who saw a red bicycle with a bell here?", 9, ["lost"]))
    fifth = "2026-05-05T00:00+02:00"
    assert (found(), found(tag="sale")) == (["lost", "new", "old"], ["new", "old"])
    assert found(tag="sale", since=fifth) == ["new"]
    assert call("PUT", "/posts/new/tags", ["sold"]) == (204, None)
    assert call("GET", "/posts", text="a red bicycle with a bell", tag="sold", since=fifth)[1] == [
        {"key": "new", "score": 1.0, "text": "A red bicycle with a bell, hardly used"}
    ]
    assert (call("GET", "/count"), call("GET", "/count", tag="sale")) == ((200, 3), (200, 1))
    assert call("DELETE", "/posts", before=fifth) == (200, 1)
    assert found() == ["lost", "new"]


def test_bad_requests_are_refused(call):
    assert call("PUT", "/posts/nobody/tags", ["sold"])[0] == 404
    assert call("PUT", "/posts/undated", {"text": "no date"})[0] == 422
    assert call("GET", "/posts", text="x", limit=0)[0] == 422
    assert call("GET", "/count") == (200, 0)


# Without the manual's queue, there must be fewer clients than a worker has threads.
@pytest.mark.parametrize(("route", "clients"), [("baskets", 100), ("unqueued", 10), ("async", 10)])
def test_a_dependency_yields_a_transaction(call, route, clients):
    count = max(clients, 30)

    def add(item):
        return call("PUT", f"/manual/{route}/{route}/{item}")

    with ThreadPoolExecutor(clients) as pool:
        assert Counter(pool.map(add, range(count))) == {(200, 1): count}
        sizes = pool.map(lambda _: call("GET", f"/manual/baskets/{route}"), range(16))
        assert set(sizes) == {(200, count)}


def test_a_dependencys_transaction_rolls_back_if_the_endpoint_raises(call):
    assert call("PUT", "/manual/failing/undone")[0] == 418
    with lshdb.open(call.folder / "baskets.lshdb", timeout=0) as db:
        assert not db.delete("undone")
