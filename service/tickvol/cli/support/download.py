"""A large answer from a running service, a block at a time."""

import asyncio
from collections.abc import AsyncGenerator, Generator

import httpx

from tickvol.client.endpoint import Endpoint

_SILENT_SECONDS = 120.0  # Tuned: the service checks all its files before it sends the first byte.


class _Downloader(Endpoint):
    async def blocks(self, path: str) -> AsyncGenerator[bytes, None]:
        try:
            async with self._http.stream("POST", self.name + path) as response:
                if not response.is_success:
                    raise self._refusal(response.status_code, await response.aread())
                async for block in response.aiter_bytes():
                    yield block
        except httpx.HTTPError as error:
            raise self._failure(error) from None
        finally:
            await self.close()


def download(url: str, token: str | None, path: str) -> Generator[bytes, None, None]:
    blocks = _Downloader(url, token, None, _SILENT_SECONDS).blocks(path)

    async def following() -> bytes | None:
        return await anext(blocks, None)

    with asyncio.Runner() as runner:
        while (block := runner.run(following())) is not None:
            yield block
