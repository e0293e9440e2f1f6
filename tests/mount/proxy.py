"""usage: proxy.py PORT HOST:PORT delay|throttle|break|forget|narrow|quota|count

Passes connections on from a loopback port. While a file named `trouble` exists it delays all answers
by 200 ms, answers every third request as a busy S3 service does, or drops every 25th answer together
with its connection. To forget is to drop in that way some commits to PostgreSQL, and the answers to others.
A narrow link gives all connections together 2 Mbit/s each way. A quota refuses each PUT that would take
the files in `disks` to as many bytes as `trouble` says. To count is only to note each HTTP request.
Each time that it acts, except as a narrow link, it adds a line to the file `troubled`.
"""

import asyncio
import itertools
import os
import re
import sys
import time

port, target, kind = sys.argv[1:]
BUSY = b"<Error><Code>SlowDown</Code></Error>"
FULL = b"<Error><Code>QuotaExceeded</Code><Message>The bucket has reached its quota</Message></Error>"
NARROW_BYTES_A_SECOND = 250_000
READ_BYTES = 8192 if kind == "narrow" else 1 << 20
turns = itertools.count(1)
free_at = {"up": 0.0, "down": 0.0}


def is_troubled(wanted, one_in):
    if kind != wanted or not os.path.exists("trouble") or next(turns) % one_in:
        return False
    with open("troubled", "a") as log:
        print(kind, file=log)
    return True


async def take_turn(way, data):
    if kind == "narrow" and os.path.exists("trouble"):
        free_at[way] = max(free_at[way], time.monotonic()) + len(data) / NARROW_BYTES_A_SECOND
        await asyncio.sleep(free_at[way] - time.monotonic())


def size_of(path):
    try:
        return os.path.getsize(path)
    except FileNotFoundError:
        return 0


def is_past_quota(request):
    if kind != "quota" or not request.startswith(b"PUT ") or not os.path.exists("trouble"):
        return False
    length = re.search(rb"content-length: (\d+)", request)
    used = sum(size_of(f"{top}/{name}") for top, _, names in os.walk("disks") for name in names)
    with open("trouble") as quota:
        return used + int(length[1] if length else 0) >= int(quota.read() or 0)


async def refuse(client, back, status, body):
    back.write(b"HTTP/1.1 %s\r\nconnection: close\r\ncontent-length: %d\r\n\r\n%s" % (status, len(body), body))
    while await client.read(1 << 20):
        pass


async def pass_requests(client, server, back):
    while data := await client.read(READ_BYTES):
        if data.startswith((b"GET ", b"PUT ", b"POST ", b"HEAD ")) and is_troubled("throttle", 3):
            return await refuse(client, back, b"503 Slow Down", BUSY)
        if is_past_quota(data) and is_troubled("quota", 1):
            return await refuse(client, back, b"403 Forbidden", FULL)
        if data.startswith((b"GET /", b"PUT /", b"HEAD /", b"DELETE /")):
            is_troubled("count", 1)
        await take_turn("up", data)
        if b"COMMIT" in data and is_troubled("forget", 7):
            return
        server.write(data)
        await server.drain()


async def pass_answers(server, client):
    while (data := await server.read(READ_BYTES)) and not is_troubled("break", 25):
        if b"COMMIT" in data and is_troubled("forget", 5):
            return
        if is_troubled("delay", 1):
            await asyncio.sleep(0.2)
        await take_turn("down", data)
        client.write(data)
        await client.drain()


async def connect(from_client, to_client):
    from_server, to_server = await asyncio.open_connection(*target.split(":"), limit=1 << 20)
    ways = [pass_requests(from_client, to_server, to_client), pass_answers(from_server, to_client)]
    done, _ = await asyncio.wait(map(asyncio.create_task, ways), return_when=asyncio.FIRST_COMPLETED)
    for way in done:
        way.exception()
    to_client.close()
    to_server.close()


async def main():
    await (await asyncio.start_server(connect, "127.0.0.1", int(port))).serve_forever()


asyncio.run(main())
