"""The file format: a NumPy `.npz` archive of plain arrays, with a JSON header that nests them.

Nothing in it is pickled, so loading a file runs none of its author's code.
"""

import json
import os
import shutil
import uuid
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .errors import StorageError

FORMAT_VERSION = 3
PathLike = str | os.PathLike[str]


def _encode(item: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(item, Tensor):
        arrays[key := f"array_{len(arrays)}"] = item.detach().cpu().numpy()
        # Sums round by the order in memory, and a resumed run must repeat them to the bit.
        order = sorted(range(item.dim()), key=item.stride().__getitem__, reverse=True)
        return {"array": key} if item.is_contiguous() else {"array": key, "order": order}
    if isinstance(item, dict):
        if not all(isinstance(key, str) for key in item):
            raise TypeError(f"Only dicts with string keys can be stored, got {[*item]}")
        return {"dict": {key: _encode(value, arrays) for key, value in item.items()}}
    if isinstance(item, list | tuple):
        return [_encode(value, arrays) for value in item]
    return item.item() if isinstance(item, np.generic) else item


def _decode(item: Any, arrays: dict[str, Any], device: torch.device | str) -> Any:
    if isinstance(item, list):
        return [_decode(value, arrays, device) for value in item]
    if not isinstance(item, dict):
        return item
    if "array" in item:
        stored = torch.from_numpy(arrays.pop(item["array"]))
        order = item.get("order", [*range(stored.dim())])
        tensor = torch.empty_permuted(stored.shape, order, dtype=stored.dtype, device=device)
        return tensor.copy_(stored)
    return {key: _decode(value, arrays, device) for key, value in item["dict"].items()}


def _sync_folder(folder: Path) -> None:
    """Make a renaming outlast a power cut, where the system allows it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _publish_new(partial: Path, path: Path) -> None:
    """Raises `FileExistsError` where renaming would overwrite."""
    try:
        os.link(partial, path)
    except OSError:  # some file systems have no links
        if path.exists():
            raise FileExistsError(path) from None
        os.replace(partial, path)


def save(
    path: PathLike,
    kind: str,
    content: dict[str, Any],
    *,
    overwrite: bool = True,
    version: int | None = None,
) -> None:
    """Write atomically: a reader, or a crash, finds the old file or the whole new one.

    As with any write, a symbolic link is followed and a file keeps its permissions. `version`
    is that of `content`, if it was read from an older file.
    """
    path, arrays = Path(path).expanduser().resolve(), dict[str, Any]()
    header = {
        "kind": kind,
        "version": version or FORMAT_VERSION,
        "content": _encode(content, arrays),
    }
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {path.parent} first")
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "wb") as file:
            with suppress(OSError):  # there is no old file, or the file system has no modes
                shutil.copymode(path, partial)
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        (os.replace if overwrite else _publish_new)(partial, path)
        _sync_folder(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def load(path: PathLike, kind: str, device: torch.device | str = "cpu") -> dict[str, Any]:
    return load_with_version(path, kind, device)[0]


def load_with_version(
    path: PathLike, kind: str, device: torch.device | str = "cpu"
) -> tuple[dict[str, Any], int]:
    # An earlier release took "~" for a folder of that name.
    with open(path if os.path.exists(path) else os.path.expanduser(path), "rb") as file:
        try:
            # NumPy may stop short of a member's end, which is where its checksum is compared.
            if member := zipfile.ZipFile(file).testzip():
                raise ValueError(f"wrong checksum of {member}")
            archive = np.lib.npyio.NpzFile(file, allow_pickle=False)
            header = json.loads(archive["header"].tobytes())
            found, version = header["kind"], int(header["version"])
            if found == kind and version <= FORMAT_VERSION:
                return _decode(header["content"], dict(archive), device), version
        except (MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:  # damage shows as almost any error of zipfile, NumPy or json
            raise StorageError(
                f"{path} is truncated, damaged, or not a pyro_coupled {kind} ({error}). Restore it "
                "from a copy, or delete it and run again."
            ) from error
    if found != kind:
        raise StorageError(f"{path} holds a {found}, not a {kind}")
    raise StorageError(
        f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
        "Upgrade pyro_coupled."
    )
