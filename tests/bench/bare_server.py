"""The baseline for cached reads: asyncio's streams, and one fixed reply of the size given to every DCSAP request."""

import asyncio
import contextlib
import struct
import sys

HEADER = struct.Struct(">IQi")


async def main(size):
    reply = HEADER.pack(0, 0, size) + bytes(size)

    async def serve(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(asyncio.IncompleteReadError):
            while True:
                await reader.readexactly(HEADER.unpack(await reader.readexactly(HEADER.size))[2])
                writer.write(reply)
                await writer.drain()

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    print(f"ready: 127.0.0.1:{server.sockets[0].getsockname()[1]}", flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1])))
