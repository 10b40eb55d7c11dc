"""The stores through which zarr reaches a study. Each file is checked as it is read, wherever that happens."""

import asyncio
from collections.abc import AsyncIterator
from functools import lru_cache
from typing import Any

from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from . import checksums, format1
from .checked_folder import CheckedFolder
from .checksums import Files


class LocalWriter(LocalStore):
    """Writes without hard links, which some file systems lack. The study's lock keeps other writers out."""

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not await self.exists(key):
            await self.set(key, value)


class Reader(WrapperStore[Any]):
    """One result, read-only. `checksum` is that of its list of files, or None if it was stored without one."""

    def __init__(self, study: CheckedFolder, kind: str, key: str, checksum: int | None) -> None:
        url = f"{study.url}/{kind}/{key}"
        super().__init__(FsspecStore.from_url(url, read_only=True) if "://" in url else LocalStore(url, read_only=True))
        self._study = study
        self._result = kind, key
        self.checksum = checksum

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        assert byte_range is None, "results have no shards"
        found = await self._store.get(key, prototype)
        content = await asyncio.to_thread(self._checked, key, None if found is None else found.to_bytes())
        return None if content is None else prototype.buffer.from_bytes(content)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        if self.checksum is None:
            names = [name async for name in self._store.list_dir(prefix) if "." not in name]
        else:
            # A folder that is lost must be missed.
            files = await asyncio.to_thread(self._files)
            folder = f"{prefix.rstrip('/')}/"
            names = sorted({name.removeprefix(folder).split("/")[0] for name in files if name.startswith(folder)})
        for name in names:
            yield name

    def _files(self) -> Files:
        return _files_of(self._study, *self._result, self.checksum)

    def _checked(self, name: str, content: bytes | None) -> bytes | None:
        """A file's content, unless it is damaged."""
        if self._fault(name, content) is None:
            return content
        # Another machine may just have written it.
        content = self._study.get_afresh("/".join([*self._result, name]))
        if fault := self._fault(name, content):
            self._study.suspect(*self._result)
            raise self._study.damaged(*self._result, fault)
        return content

    def _fault(self, name: str, content: bytes | None) -> str | None:
        if self.checksum is None:
            return format1.fault_in_file(name, content, lambda other: self._study.get("/".join([*self._result, other])))
        found = None if content is None else checksums.of_bytes(content)
        return checksums.mismatch(name, found, self._files().get(name))


@lru_cache(maxsize=64)
def _files_of(study: CheckedFolder, kind: str, key: str, checksum: int | None) -> Files:
    """Each process reads the list once, so that tasks need not carry it."""
    found = study.file_list(kind, key)
    if found.get("checksum") != checksum:
        raise study.damaged(kind, key, "it was written again after it was opened")
    return found["files"]
