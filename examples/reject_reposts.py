"""A web service that rejects reposts, and searches its posts by tag and date.

    pip install fastapi uvicorn
    INDEX=posts.lshdb uvicorn --app-dir examples reject_reposts:app --workers 4

The endpoints are plain functions, not `async def`, so that FastAPI runs them on its threads: a
write waits for other writers and for the disk, and would stop the event loop meanwhile.
"""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated, Any

from fastapi import Depends, FastAPI, HTTPException, Query, Request
from fastapi.responses import JSONResponse
from pydantic import AwareDatetime, BaseModel

import lshdb
from lshdb import Has, Range


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    """Opens the index once in each worker process, whose threads share it."""
    with lshdb.open(os.environ.get("INDEX", "posts.lshdb"), create=True, timeout=10) as db:
        app.state.db = db
        yield


app = FastAPI(lifespan=lifespan)


class Post(BaseModel):
    text: str
    posted: AwareDatetime
    tags: list[str] = []


def index(request: Request) -> lshdb.Index:
    """Returns this worker's index."""
    return request.app.state.db


def filters(tag: str | None = None, since: AwareDatetime | None = None) -> dict[str, Any]:
    """Turns a request's query parameters into a `where` filter."""
    where: dict[str, Any] = {}
    if tag is not None:
        where["tags"] = Has(tag)
    if since is not None:
        where["posted"] = Range(gte=since)
    return where


Database = Annotated[lshdb.Index, Depends(index)]
Filters = Annotated[dict[str, Any], Depends(filters)]


@app.put("/posts/{key}", status_code=201)
def submit(db: Database, key: str, post: Post) -> None:
    """Stores a post unless it nearly equals a stored one. Of copies that race, one is stored."""
    meta = {"posted": post.posted, "tags": post.tags}
    if copy := db.put_if_new(key, text=post.text, meta=meta, threshold=0.8):
        raise HTTPException(409, {"repost_of": copy.key, "similarity": copy.score})


@app.get("/posts")
def search(
    db: Database, where: Filters, text: str, limit: Annotated[int, Query(ge=1, le=100)] = 10
) -> list[dict[str, Any]]:
    """Returns the posts that pass the filters and contain most of the text, best first."""
    with db.snapshot() as snapshot:  # so that no hit is deleted before its text is read
        return [
            {"key": hit.key, "score": hit.score, "text": snapshot.text(hit.key)}
            for hit in snapshot.search(text=text, k=limit, where=where)
        ]


@app.get("/count")
def count(db: Database, where: Filters) -> int:
    """Returns how many posts pass the filters."""
    return db.count(where)


@app.put("/posts/{key}/tags", status_code=204)
def retag(db: Database, key: str, tags: list[str]) -> None:
    """Replaces a post's tags, and keeps its text and date."""
    with db.transaction() as tx:  # so that no writer comes between the read and the write
        tx.set_meta(key, {**tx.meta(key), "tags": tags})


@app.delete("/posts")
def expire(db: Database, before: AwareDatetime) -> int:
    """Deletes the posts from before a time, and returns how many there were."""
    return db.delete_many(where={"posted": Range(lt=before)})


@app.exception_handler(lshdb.MissingKeyError)
@app.exception_handler(lshdb.InvalidValueError)
@app.exception_handler(lshdb.BusyError)
async def refuse(request: Request, error: lshdb.Error) -> JSONResponse:
    """Answers with the HTTP status that fits an error which is no fault of the service."""
    if isinstance(error, lshdb.BusyError):
        return JSONResponse({"detail": "the index is busy; try again"}, 503)
    return JSONResponse({"detail": str(error)}, 404 if isinstance(error, KeyError) else 422)
