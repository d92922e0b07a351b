"""Delete files, and count the bytes that this frees."""

import os
import shutil
import stat
from contextlib import suppress
from pathlib import Path


class Deleter:
    """Deletes files and folders. With `dry_run` it only counts what it would free.

    A file with several hard links frees its bytes when the last of them goes, so one that a
    snapshot outside the workspace also holds counts for nothing. Symbolic links are not followed.
    """

    def __init__(self, dry_run: bool = False) -> None:
        self.dry_run = dry_run
        self._links_left: dict[tuple[int, int], int] = {}  # by device and inode

    def delete(self, path: Path) -> int:
        """Delete a file or a whole folder, if it is there. Returns the bytes freed."""
        is_folder = path.is_dir() and not path.is_symlink()
        files = [path]
        if is_folder:
            files = [Path(folder, name) for folder, _, names in os.walk(path) for name in names]
        freed = sum(map(self._unlink, files))
        if is_folder and not self.dry_run:
            shutil.rmtree(path, ignore_errors=True)  # only folders are left in it
        return freed

    def _unlink(self, path: Path) -> int:
        with suppress(FileNotFoundError):
            status = path.lstat()
            if not self.dry_run:
                path.unlink()
            if stat.S_ISREG(status.st_mode) and self._was_last_link(status):
                return status.st_size
        return 0

    def _was_last_link(self, status: os.stat_result) -> bool:
        if not self.dry_run:
            return status.st_nlink == 1
        inode = (status.st_dev, status.st_ino)
        self._links_left[inode] = self._links_left.get(inode, status.st_nlink) - 1
        return self._links_left[inode] == 0
