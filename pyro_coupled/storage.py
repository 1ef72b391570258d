"""The file format: a NumPy `.npz` archive of plain arrays, with a JSON header that nests them.

Nothing in it is pickled, so loading a file runs none of its author's code.
"""

import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .errors import StorageError

FORMAT_VERSION = 1
PathLike = str | os.PathLike[str]


def _encode(item: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(item, Tensor):
        arrays[key := f"array_{len(arrays)}"] = item.detach().cpu().numpy()
        return {"array": key}
    if isinstance(item, dict):
        return {"dict": {key: _encode(value, arrays) for key, value in item.items()}}
    if isinstance(item, list | tuple):
        return [_encode(value, arrays) for value in item]
    return item.item() if isinstance(item, np.generic) else item


def _decode(item: Any, arrays: Any, device: torch.device | str) -> Any:
    if isinstance(item, list):
        return [_decode(value, arrays, device) for value in item]
    if not isinstance(item, dict):
        return item
    if "array" in item:
        return torch.from_numpy(arrays[item["array"]]).to(device)
    return {key: _decode(value, arrays, device) for key, value in item["dict"].items()}


def save(path: PathLike, kind: str, content: dict[str, Any]) -> None:
    """Write atomically: a reader, or a crash, finds the old file or the whole new one."""
    path, arrays = Path(path), dict[str, Any]()
    header = {"kind": kind, "version": FORMAT_VERSION, "content": _encode(content, arrays)}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {path.parent} first")
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def load(path: PathLike, kind: str, device: torch.device | str = "cpu") -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            arrays = np.lib.npyio.NpzFile(file, allow_pickle=False)
            header = json.loads(arrays["header"].tobytes())
            found, version = header["kind"], int(header["version"])
            if found == kind and version <= FORMAT_VERSION:
                return _decode(header["content"], arrays, device)
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            KeyError,
            OSError,
            TypeError,
            ValueError,
            NotImplementedError,
        ) as error:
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
