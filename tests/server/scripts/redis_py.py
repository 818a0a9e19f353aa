"""Uses the server on the given port as an application would, through redis-py."""

import asyncio
import sys

import redis
import redis.asyncio

WHERE = {"host": "127.0.0.1", "port": int(sys.argv[1]), "password": sys.argv[2]}


def use(client):
    assert client.flushall()
    assert client.client_getname() in ("app", b"app")
    assert client.set("bytes", b"\x00\xff", ex=1000)
    assert client.get("bytes") == b"\x00\xff"
    assert client.get("nothing") is None
    assert 900 < client.ttl("bytes") <= 1000
    assert client.sadd("set", "a", "b") == 2
    assert set(client.smembers("set")) == {b"a", b"b"}
    assert client.mset({f"n:{n}": n for n in range(100)})
    assert len(set(client.scan_iter("n:*"))) == 100
    assert client.info("keyspace")["db2"]["keys"] == 102
    assert client.config_get("appendonly") == {"appendonly": "yes"}

    for transaction in (True, False):
        pipe = client.pipeline(transaction=transaction)
        assert pipe.set("n:1", 1).incr("n:1").get("n:2").execute() == [True, 2, b"2"]

    with client.pipeline() as pipe:
        pipe.watch("n:3")
        client.incr("n:3")
        pipe.multi()
        pipe.set("n:4", "lost")
        expect(redis.WatchError, pipe.execute)
    assert client.get("n:4") == b"4"
    expect(redis.ResponseError, lambda: client.incr("set"))


def expect(error, action):
    try:
        action()
    except error:
        return
    raise AssertionError(f"no {error.__name__}")


async def use_concurrently():
    async with redis.asyncio.Redis(**WHERE) as client:
        counts = await asyncio.gather(*(client.incr("count") for _ in range(20)))
    assert sorted(counts) == list(range(1, 21))


for protocol in ({}, {"protocol": 2}, {"protocol": 3}):
    use(redis.Redis(**WHERE, **protocol, db=2, client_name="app"))
asyncio.run(use_concurrently())
print("done")
