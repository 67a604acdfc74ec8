"""The folder `<output>.partial`, where a run keeps everything until it is finished.

request.json     what was asked for, which a resumed run must ask for too; the run's name; the method's version
placement.json   the centre, tilt, shifts and calibration that were then found
record.json      those, and the settings that were chosen
fields.npy       the mean flats, and last the dark; fields-turned.npy if the axis proved to run the other way
model.npz        the denoiser, if one was learnt
unfinished-RUN   the volume, under a name that no viewer will open
floats-RUN       the same as floats, while the range of an integer volume is not yet known
copy-KEY/        frames regrouped by rows after some steps, as FIRST-STOP.RUN for ranges of views
stripes-KEY/     the stripes that some steps leave, for tiles of rows
calibration/     its arrays: the beam's patterns and their weights, wide rings, and the metal's line integrals
working-on-bins/, refining-in-time/, one-pass-for-the-tiles/    pieces that the slabs are made from
tiles-SIDE/      refined tiles, if a plate is too large to be refined whole
done/            a file FIRST-STOP.RUN for each finished range of slices: their repairs, clipped voxels and extremes

All that a task writes bears its run's name. So a task left over from a cancelled run cannot touch the next.
"""

import json
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import filelock

from tomodsm.io.output.durable import atomic
from tomodsm.io.output.volumes import is_litter
from tomodsm.watcher import notice

FORMAT_VERSION = 1
METHOD_VERSION = 13  # Raise it whenever the same request would give other slices. A run that has none has 1.

_OURS = re.compile(
    r"lock|(request|record|placement|notices)\.json|fields(-turned)?\.npy|model\.npz|unfinished(-\w+)?|floats-\w+"
    r"|(copy|stripes)-\w{12}|calibration|tiles-\d+|done|replaced|\..*"
    r"|working-on-bins|refining-in-time|one-pass-for-the-tiles"
    r"|staged|corrected|stripes|gains"  # In unfinished runs of releases before 0.5.
)


@dataclass(frozen=True)
class Workspace:
    folder: Path
    run: str = ""

    @classmethod
    def of(cls, output: Path) -> "Workspace":
        return cls(output.with_name(f"{output.name}.partial"))

    @property
    def volume(self) -> Path:
        return self.folder / f"unfinished-{self.run}"

    @property
    def floats(self) -> Path:
        return self.folder / f"floats-{self.run}"

    def fields(self, is_turned: bool) -> Path:
        return self.folder / ("fields-turned.npy" if is_turned else "fields.npy")

    @property
    def model(self) -> Path:
        return self.folder / "model.npz"

    @property
    def has_volume(self) -> bool:
        """Whether any run's unfinished volume is here."""
        return any(self.folder.glob("unfinished*"))

    @property
    def is_open(self) -> bool:
        """Whether a run has begun here, and is neither finished nor discarded."""
        return (self.folder / "request.json").exists()

    @property
    def has_costly_work(self) -> bool:
        """Whether this run has any slices, tiles or model."""
        return self.model.exists() or any(
            map(self.finished, ("done", "tiles-*", "working-on-bins", "refining-in-time"))
        )

    @property
    def has_work(self) -> bool:
        """Whether this run has found the axis, or finished any task."""
        return (self.folder / "placement.json").exists() or bool(self.finished("*"))

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep a second run off the same output."""
        self.folder.mkdir(parents=True, exist_ok=True)
        if others := [
            path.name for path in self.folder.iterdir() if not (_OURS.fullmatch(path.name) or is_litter(path))
        ]:
            raise FileExistsError(f"{self.folder} is needed for the work, but holds {others[0]}; move that away")
        with ExitStack() as afterwards, exclusively(self.folder / "lock", f"another run is writing {self.folder}"):
            afterwards.callback(self._tidy)  # NFS and Windows cannot remove a file that is open, nor its folder.
            yield

    def _tidy(self) -> None:
        if not self.is_open:
            with suppress(OSError):
                (self.folder / "lock").unlink(missing_ok=True)
                self.folder.rmdir()

    def begin(self, request: dict[str, Any]) -> "Workspace":
        """Return the workspace of a new run."""
        self.discard()
        self.save("request", request | {"run": uuid.uuid4().hex[:12], "method_version": METHOD_VERSION})
        return self.resumed(self.load("request") or {})

    def resumed(self, request: dict[str, Any]) -> "Workspace":
        """Return the workspace of the run that saved this request."""
        for name in ("calibration", "done"):
            (self.folder / name).mkdir(exist_ok=True)
        return replace(self, run=request["run"])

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

    def file_for(self, folder: str, part: range) -> Path:
        return self.folder / folder / f"{part.start}-{part.stop}.{self.run}"

    def finished(self, folder: str) -> dict[range, Path]:
        """Return the ranges for which this run has a file in one of the folders."""
        return {
            range(*map(int, path.stem.split("-"))): path for path in self.folder.glob(f"{folder}/[0-9]*-*.{self.run}")
        }

    def remaining(self, folder: str, count: int, most: int | None = None) -> list[range]:
        """Return what is left of `range(count)`, in pieces of up to `most`."""
        parts, position, most = [], 0, most or count
        for done in [*sorted(self.finished(folder), key=lambda part: part.start), range(count, count)]:
            parts += [range(first, min(first + most, done.start)) for first in range(position, done.start, most)]
            position = max(position, done.stop)
        return parts

    def forget(self, slices: set[int]) -> int:
        """Mark the ranges that hold any of these slices as not done. Return how many of the slices were."""
        lost = {part: path for part, path in self.finished("done").items() if not slices.isdisjoint(part)}
        for path in lost.values():
            path.unlink()
        return len({index for part in lost for index in part} & slices)

    def finish(self, output: Path) -> None:
        """Move the volume into place. What it replaces is kept until then."""
        for leftover in self.volume.rglob(".*.writing") if self.volume.is_dir() else []:
            leftover.unlink()
        if output.is_dir():
            remove(self.folder / "replaced")
            output.rename(self.folder / "replaced")
        self.volume.replace(output)

    def discard(self) -> None:
        """Remove all but the lock, which goes when it is released."""
        (self.folder / "request.json").unlink(missing_ok=True)  # First, so that a kill leaves nothing to resume.
        for path in self.folder.iterdir():
            if path.name != "lock":
                with suppress(OSError):  # A task of an earlier run may have it open. No run reads it again.
                    remove(path)


@contextmanager
def exclusively(path: Path, refusal: str) -> Iterator[None]:
    """Hold a lock, or refuse at once. It goes with the process, however that ends."""
    lock = filelock.FileLock(path, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise FileExistsError(f"{refusal}; wait for it, or choose another output") from None
    except (OSError, NotImplementedError) as error:  # Some cluster file systems have no locks.
        notice(f"cannot lock {path.parent} ({error}); take care that no other run writes this output")
    try:
        yield
    finally:
        lock.release()


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
