"""A run's notices and doubts, as the command spells them and the record keeps them."""

import json
import math
import os
import re
import threading
from collections.abc import Iterable
from pathlib import Path

from tomodsm.io.output.volumes import Record
from tomodsm.pipeline.request import Request, relative_name
from tomodsm.pipeline.workspace import FORMAT_VERSION, Workspace
from tomodsm.settings import Settings
from tomodsm.watcher import Doubt, Minutes, Watcher


class DoubtError(ValueError):
    """A doubt, in a run that is to be strict."""


class Unrecorded(str):
    """A notice that is only for the terminal."""


class Log(Minutes):
    """Minutes for a record, which names no folder above the scan's. They can be kept on disk as they come."""

    def __init__(self, outer: Watcher, request: Request, output: Path) -> None:
        super().__init__(outer)
        self._workspace: Workspace | None = None
        self._saving = threading.Lock()
        self._folder = request.folder
        self._private = {self._folder, output.parent, Path.cwd()}

    def hide(self, folders: Iterable[Path]) -> None:
        """Name these folders relative to the scan too."""
        self._private |= set(folders)

    def keep_in(self, workspace: Workspace) -> None:
        """Say again what an earlier attempt said, and save all from now on."""
        earlier = workspace.load("notices") or {"notices": [], "doubts": []}
        said = self.as_record()["notices"]
        for text in earlier["notices"]:
            if text not in said:
                self.notice(Doubt(text) if text in earlier["doubts"] else text)
        self._workspace = workspace
        self._save()

    def notice(self, message: str) -> None:
        super().notice(message)
        self._save()

    def warn(self, message: str) -> None:
        super().warn(message)
        self._save()

    def as_record(self) -> Record:
        return self.added_to({})

    def added_to(self, record: Record, room: float = math.inf) -> Record:
        """Return the record with what has been said since, as far as that fits in so many more bytes."""
        notices, doubts = list(record.get("notices", [])), list(record.get("doubts", []))
        messages = [each for each in self.messages if not isinstance(each, Unrecorded)]
        for message in sorted(messages, key=lambda each: room < math.inf and not isinstance(each, Doubt)):
            text = self.relative(as_flags(message))
            if text not in notices and (room := room - 2 * len(json.dumps(text)) - 4) > 0:
                notices.append(text)
                doubts += [text] if isinstance(message, Doubt) else []
        return record | {"notices": notices, "doubts": doubts}

    def refuse_doubts(self, record: Record) -> None:
        if doubts := self.added_to(record)["doubts"]:
            raise DoubtError(f"--strict stops at a doubt: {doubts[0]}. Settle it, or leave out --strict")

    def relative(self, text: str) -> str:
        """Return a text with the files in it named relative to the scan."""
        spellings = {str(each): folder for folder in self._private for each in (folder, folder.resolve())}
        for spelt in sorted(spellings, key=len, reverse=True):
            if Path(spelt).name:  # The root is no secret, and starts the names of datasets too.
                name = relative_name(spellings[spelt], self._folder)
                text = text.replace(spelt + os.sep, "" if name == "." else name + os.sep)
        return text

    def _save(self) -> None:
        with self._saving:
            if self._workspace and self._workspace.is_open:
                self._workspace.save("notices", {"format_version": FORMAT_VERSION} | self.as_record())


def as_flags(message: str) -> str:
    """Return a message with the settings in it spelt as the command takes them.

    >>> as_flags("use positive=False or refine=0; set width='auto', with learn=True")
    'use --positive false or --refine 0; set --width auto, with --learn'
    """

    def flag(match: re.Match[str]) -> str:
        name, value = match[1], match[3].lower()
        if isinstance(getattr(Settings, name, None), bool):
            return f"--{name}" if value == "true" else f"no --{name}"
        return f"--{name} {value}"

    names = "|".join([*vars(Settings()), "backend"])
    return re.sub(rf"(?<!\S)({names})=('?)(-?\w+(?:\.\d+)?)\2(?=[;,]?(?: |$))", flag, message)
