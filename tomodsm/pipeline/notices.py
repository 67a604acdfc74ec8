"""A run's notices and doubts, as the command spells them and the record keeps them."""

import json
import re

from tomodsm.io.volumes import Record
from tomodsm.settings import Settings
from tomodsm.watcher import Doubt, Minutes


class DoubtError(ValueError):
    """A doubt, in a run that is to be strict."""


def with_notices(record: Record, minutes: Minutes, room: float = float("inf")) -> Record:
    """Return the record with what has been said since, as far as that fits in so many more bytes."""
    notices, doubts = list(record.get("notices", [])), list(record.get("doubts", []))
    for message in sorted(minutes.messages, key=lambda each: room < float("inf") and not isinstance(each, Doubt)):
        if (text := as_flags(message)) not in notices and (room := room - 2 * len(json.dumps(text)) - 4) > 0:
            notices.append(text)
            doubts += [text] * isinstance(message, Doubt)
    return record | {"notices": notices, "doubts": doubts}


def refuse_doubts(record: Record, minutes: Minutes) -> None:
    if doubts := with_notices(record, minutes)["doubts"]:
        raise DoubtError(f"--strict stops at a doubt: {doubts[0]}. Settle it, or leave out --strict")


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
