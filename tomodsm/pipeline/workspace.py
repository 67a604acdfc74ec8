"""The folder `<output>.partial`, where a run keeps everything until it is finished.

request.json    what was asked for; a resumed run must ask for the same
record.json     the centre and settings that were then chosen
unfinished      the volume, under a name that no viewer will open
staged/         raw frames regrouped by rows, as FIRST-STOP.npy for ranges of views
done/           a file FIRST-STOP for each finished range of slices, holding its count of repairs
"""

import json
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tomodsm.io.durable import atomic

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Workspace:
    folder: Path

    @classmethod
    def of(cls, output: Path) -> "Workspace":
        return cls(output.with_name(f"{output.name}.partial"))

    @property
    def volume(self) -> Path:
        return self.folder / "unfinished"

    @property
    def staged(self) -> Path:
        return self.folder / "staged"

    @property
    def done(self) -> Path:
        return self.folder / "done"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep a second run off the same output. The lock goes with the process, however it ends."""
        if self.folder.exists() and not (self.folder / "lock").exists() and any(self.folder.iterdir()):
            raise FileExistsError(f"{self.folder} is needed for the work, but holds something else; move it away")
        self.folder.mkdir(parents=True, exist_ok=True)
        with (self.folder / "lock").open("w") as file:
            if sys.platform != "win32":
                import fcntl

                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    raise FileExistsError(
                        f"another run is writing {self.folder}; wait for it, or choose another output"
                    ) from None
                except OSError:  # Some cluster file systems have no locks.
                    pass
            yield

    def begin(self, request: dict[str, Any]) -> None:
        (self.folder / "request.json").unlink(missing_ok=True)  # First, so that a kill leaves nothing to resume.
        for path in self.folder.iterdir():
            if path.name != "lock":
                remove(path)
        self.staged.mkdir()
        self.done.mkdir()
        self.save("request", request)

    def save(self, name: str, content: dict[str, Any]) -> None:
        with atomic(self.folder / f"{name}.json") as file:
            file.write(json.dumps(content, indent=2).encode())

    def load(self, name: str) -> dict[str, Any] | None:
        path = self.folder / f"{name}.json"
        if not path.exists():
            return None
        try:
            content: dict[str, Any] = json.loads(path.read_bytes())
            version = content["format_version"]
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} is damaged; start again with --overwrite") from None
        if version != FORMAT_VERSION:
            raise ValueError(f"{path} has format version {version}, and we read {FORMAT_VERSION}; upgrade tomodsm")
        return content

    def finish(self, output: Path) -> None:
        """Move the volume into place. What it replaces is kept until then."""
        for leftover in self.volume.rglob(".*.writing") if self.volume.is_dir() else []:
            leftover.unlink()
        if output.is_dir():
            remove(self.folder / "replaced")
            output.rename(self.folder / "replaced")
        self.volume.replace(output)

    def discard(self) -> None:
        (self.folder / "request.json").unlink(missing_ok=True)
        for path in sorted(self.folder.iterdir(), key=lambda path: path.name == "lock"):
            remove(path)
        self.folder.rmdir()


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def name_of(part: range) -> str:
    return f"{part.start}-{part.stop}"


def finished(folder: Path) -> dict[range, Path]:
    """Return the ranges that have a file in the folder."""
    return {range(*map(int, path.stem.split("-"))): path for path in folder.glob("[0-9]*-*")}


def remaining(folder: Path, count: int, most: int) -> list[range]:
    """Return what is left of `range(count)`, in pieces of up to `most`."""
    parts, position = [], 0
    for done in [*sorted(finished(folder), key=lambda part: part.start), range(count, count)]:
        parts += [range(first, min(first + most, done.start)) for first in range(position, done.start, most)]
        position = max(position, done.stop)
    return parts
