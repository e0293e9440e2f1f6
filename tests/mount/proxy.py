"""usage: proxy.py PORT HOST:PORT delay|throttle|break|forget

Passes connections on from a loopback port. While a file named `trouble` exists it delays all answers
by 200 ms, answers every third request as a busy S3 service does, or drops every 25th answer together
with its connection. To forget is to drop in that way some commits to PostgreSQL, and the answers to others.
It notes each time in the file `troubled`.
"""

import asyncio
import itertools
import os
import sys

port, target, kind = sys.argv[1:]
BUSY = b"<Error><Code>SlowDown</Code></Error>"
turns = itertools.count(1)


def is_troubled(wanted, one_in):
    if kind != wanted or not os.path.exists("trouble") or next(turns) % one_in:
        return False
    with open("troubled", "a") as log:
        print(kind, file=log)
    return True


async def pass_requests(client, server, back):
    while data := await client.read(1 << 20):
        if data.startswith((b"GET ", b"PUT ", b"POST ", b"HEAD ")) and is_troubled("throttle", 3):
            head = b"HTTP/1.1 503 Slow Down\r\nconnection: close\r\ncontent-length: %d\r\n\r\n"
            back.write(head % len(BUSY) + BUSY)
            while await client.read(1 << 20):
                pass
            return
        if b"COMMIT" in data and is_troubled("forget", 7):
            return
        server.write(data)
        await server.drain()


async def pass_answers(server, client):
    while (data := await server.read(1 << 20)) and not is_troubled("break", 25):
        if b"COMMIT" in data and is_troubled("forget", 5):
            return
        if is_troubled("delay", 1):
            await asyncio.sleep(0.2)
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
