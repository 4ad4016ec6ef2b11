"""The daemon's disk: ext4 in an image, which unlike a tmpfs can fail under open files and lose what was not synced."""

import asyncio
import contextlib
import fcntl
import os
import struct

SIZE = 160 * 2**20
_SHUT_DOWN, _WITHOUT_FLUSHING = 0x8004587D, 2  # EXT4_IOC_SHUTDOWN


async def _run(*command):
    process = await asyncio.create_subprocess_exec(*map(str, command))
    assert await process.wait() == 0, command


class Disk:
    def __init__(self, folder):
        self.path = folder / "disk"
        self._image = folder / "disk.img"
        self._ballast = self.path / "ballast"

    async def make(self):
        self.path.mkdir()
        with self._image.open("wb") as image:
            image.truncate(SIZE)
        await _run("mkfs.ext4", "-q", "-b", 4096, "-m", 0, self._image)
        await self._mount("rw")

    def fill(self):
        """To the last block. Call it again to take what has come free."""
        with self._ballast.open("ab") as file:
            for size in (2**24, 2**20, 2**16, 2**12):
                with contextlib.suppress(OSError):
                    while True:
                        os.posix_fallocate(file.fileno(), os.fstat(file.fileno()).st_size, size)

    def make_room(self):
        self._ballast.unlink()

    async def turn_read_only(self):
        """As the kernel does after an error of the medium. Only mounting it anew ends that."""
        await _run("mount", "-o", "remount,abort", self.path)

    def lose_power(self):
        assert self.path.is_mount()
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            fcntl.ioctl(descriptor, _SHUT_DOWN, struct.pack("I", _WITHOUT_FLUSHING))
        finally:
            os.close(descriptor)

    async def mount_anew(self):
        await _run("umount", self.path)
        await self._mount("rw")

    async def remount(self, mode):
        await _run("mount", "-o", f"remount,{mode}", self.path)

    async def _mount(self, mode):
        await _run("mount", "-t", "ext4", "-o", f"loop,errors=remount-ro,{mode}", self._image, self.path)
