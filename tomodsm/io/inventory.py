"""The files of a scan, looked at once: what tells that they have changed, and what must never be written over."""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path


class Inventory:
    def __init__(self, files: Iterable[Path]) -> None:
        self.paths = sorted({path.resolve() for path in files})
        stats = [path.stat() for path in self.paths]
        stamps = [(path.name, each.st_size, each.st_mtime_ns) for path, each in zip(self.paths, stats, strict=True)]
        self.digest = hashlib.sha256(json.dumps(stamps).encode()).hexdigest()
        self.folders = {path.parent for path in self.paths}
        self._places = {*self.paths, *self.folders, *(above for folder in self.folders for above in folder.parents)}
        self._inodes = {(each.st_dev, each.st_ino) for each in stats}

    def lie_at(self, target: Path) -> bool:
        """Return whether a path is any of the files, a hard link to one, or a folder that holds one."""
        if target.is_file() and (target.stat().st_dev, target.stat().st_ino) in self._inodes:
            return True
        return target.resolve() in self._places
