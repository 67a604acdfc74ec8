"""Write small OLE files (version 4 of the Compound File Binary format), laid out as Zeiss's are."""

import struct

import numpy as np

SECTOR, SMALL, END, FREE, OF_FAT = 4096, 64, 0xFFFFFFFE, 0xFFFFFFFF, 0xFFFFFFFD


def write_ole(path, streams, scattered=False):
    """`streams` maps paths to bytes. If `scattered`, each stream's sectors lie in reverse order."""
    large, small = ([], []), ([], [])  # The sectors, and the one that follows each.

    def store(data, size, sectors, following):
        pieces, first = [data[at : at + size].ljust(size, b"\0") for at in range(0, len(data), size)], len(sectors)
        places = range(first, first + len(pieces))
        sectors += pieces[::-1] if scattered else pieces
        following += [END, *places[:-1]][: len(pieces)] if scattered else [*places[1:], END][: len(pieces)]
        return places[-1 if scattered else 0] if pieces else END

    entries, numbers = [{"name": "Root Entry", "kind": 5}], {"": 0}
    for name, data in streams.items():
        parts = name.split("/")
        for depth in range(1, len(parts) + 1):
            if (key := "/".join(parts[:depth])) not in numbers:
                parent, numbers[key] = entries[numbers["/".join(parts[: depth - 1])]], len(entries)
                entries.append({"name": parts[depth - 1], "kind": 1, "right": parent.get("child", FREE)})
                parent["child"] = numbers[key]
        start = store(data, SECTOR, *large) if len(data) >= SECTOR else store(data, SMALL, *small)
        entries[numbers[name]] |= {"kind": 2, "start": start, "size": len(data)}
    entries[0] |= {"start": store(b"".join(small[0]), SECTOR, *large), "size": SMALL * len(small[0])}
    small_table = store(np.array(small[1], "<u4").tobytes(), SECTOR, *large)
    listing = store(b"".join(map(_entry, entries)), SECTOR, *large)

    tables = range(len(large[0]), len(large[0]) + len(large[0]) // (SECTOR // 4 - 1) + 1)
    table = np.array(large[1] + [OF_FAT] * len(tables), "<u4").tobytes().ljust(SECTOR * len(tables), b"\xff")
    more = (tables.stop, 1) if len(tables) > 109 else (END, 0)  # One more sector lists what the header cannot.
    table += (
        np.array(tables[109:], "<u4").tobytes().ljust(SECTOR - 4, b"\xff") + struct.pack("<I", END) if more[1] else b""
    )
    counts = -(-len(entries) // 32), len(tables), listing, 0, SECTOR, small_table, -(-len(small[1]) // 1024), *more
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H6x9I", 0x3E, 4, 0xFFFE, 12, 6, *counts)
    header += np.array(tables[:109], "<u4").tobytes().ljust(436, b"\xff")
    with path.open("wb") as file:
        file.writelines([header.ljust(SECTOR, b"\0"), *large[0], table])
    return path


def _entry(entry):
    name = entry["name"].encode("utf-16-le")
    links = FREE, entry.get("right", FREE), entry.get("child", FREE)
    where = entry.get("start", 0), entry.get("size", 0)
    return struct.pack("<64sHBB3I36xIQ", name, len(name) + 2, entry["kind"], 1, *links, *where)


def zeiss(path, frames, degrees, flat=None, scattered=False, **changes):
    """A change names its stream with __ for /, and _ for -. None leaves a stream out."""
    count, rows, columns = frames.shape
    values = {"ImageWidth": columns, "ImageHeight": rows, "NoOfImages": count, "ImagesTaken": count}
    values |= {"DataType": 5 if frames.dtype == np.uint16 else 10, "Angles": np.asarray(degrees, float)}
    values = {f"ImageInfo/{name}": value for name, value in values.items()}
    values |= {f"ImageData{at // 100 + 1}/Image{at + 1}": frame.tobytes() for at, frame in enumerate(frames)}
    if flat is not None:
        values |= {"ReferenceData/Image": flat.astype("<f4").tobytes(), "ReferenceData/DataType": 10}
    values |= {name.replace("__", "/").replace("_", "-"): value for name, value in changes.items()}

    def packed(value):
        return value if isinstance(value, bytes) else np.array(value, "<i4" if type(value) is int else "<f4").tobytes()

    return write_ole(path, {name: packed(value) for name, value in values.items() if value is not None}, scattered)
