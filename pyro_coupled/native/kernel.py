"""A run of native steps: their table, and where each value lies in their workspace."""

import array
import ctypes
import threading
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .code import noise, runtime
from .code.compiler import addresses
from .code.writer import number_bytes
from .rows import Place, Rounds, Row, element_bytes, every_row, item_bytes, values_of
from .values import KINDS, Shared, Value

_CACHE_LINE, _MOST_KEPT_BYTES = 64, 2**27
_THREAD = threading.local()
_DRIVER = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)


class _Workspace:
    """Hands out places, and takes each back when its value is spent, so that few are in cache."""

    def __init__(self) -> None:
        self.places: dict[Value, int] = {}
        self.size = runtime.CONTEXT_BYTES
        self._free: dict[int, list[int]] = defaultdict(list)

    @staticmethod
    def _bytes(value: Value) -> int:
        return -(-value.size * element_bytes(value) // _CACHE_LINE) * _CACHE_LINE

    def claim(self, value: Value) -> None:
        if value not in self.places:
            free = self._free[self._bytes(value)]
            if not free:
                free.append(self.size)
                self.size += self._bytes(value)
            self.places[value] = free.pop()

    def serve(self, rows: Sequence[Row], kept: set[Value]) -> None:
        used = [values_of([row]) for row in rows]
        last = {value: number for number, values in enumerate(used) for value in values}
        for number, (row, values) in enumerate(zip(rows, used, strict=True)):
            if row.body is None:
                for value in values:
                    self.claim(value)
            else:  # every round needs again what came before the first
                for value in values_of([Row(row.source, row.words)]):
                    self.claim(value)
                values = {value: None for value in values if value in self.places}
                self.serve(row.body, {*values})
            for value in values:
                if last[value] == number and value not in kept:
                    self._free[self._bytes(value)].append(self.places[value])


class Kernel:
    """`rows`, compiled. `given` values are there before them, and `kept` ones afterwards."""

    def __init__(self, rows: list[Row], given: Sequence[Value], kept: Sequence[Value]) -> None:
        workspace = _Workspace()
        for value in given:
            workspace.claim(value)
        workspace.serve(rows, {*kept})
        self.places, self.size = workspace.places, workspace.size
        self.sources = [row.source for row in every_row(rows)]
        self._addresses = addresses(self.sources)
        self._words: list[int] = []
        self._blanks: list[tuple[int, Any]] = []  # the words that each table must fill in
        self._alive: list[Any] = []
        self._lay_out(rows)

    def _word(self, word: Any) -> int:
        if isinstance(word, Table):
            self._alive.append(word)
            return word.address
        if isinstance(word, Place) and not isinstance(word.value, Shared):
            return self.places[word.value] + word.byte
        if isinstance(word, Place) and isinstance(value := word.value, Shared):
            if value.parameter is None:
                self._alive.append(_memory_of(value))
                return self._alive[-1].data_ptr() + word.byte
        if isinstance(word, int):
            return word
        self._blanks.append((len(self._words), word))
        return 0

    def _lay_out(self, rows: Sequence[Row]) -> None:
        """A table, followed by those of its bodies."""
        self._words.append(len(rows))
        bodies = []
        for row in rows:
            self._words += [
                self._addresses[row.source],
                len(row.words) + (0 if row.body is None else 1),
            ]
            if row.body is not None:
                bodies.append((len(self._words), row.body))
                self._words.append(0)
            for word in row.words:
                self._words.append(self._word(word))
        for place, body in bodies:
            self._blanks.append((place, len(self._words)))
            self._lay_out(body)

    def table(self, parameters: Sequence[Tensor]) -> "Table":
        words = np.array(self._words, dtype=np.int64)
        for place, blank in self._blanks:
            if isinstance(blank, Rounds):
                words[place] = int(parameters[blank.parameter])
            elif isinstance(blank, Place):
                assert isinstance(blank.value, Shared) and blank.value.parameter is not None
                words[place] = parameters[blank.value.parameter].data_ptr() + blank.byte
            else:
                words[place] = words.ctypes.data + 8 * blank
        return Table(self, words, parameters)


def _memory_of(value: Shared) -> Tensor:
    if value.tensor is not None:
        return value.tensor
    content = bytearray(number_bytes(value.number, KINDS[value.dtype]))
    return torch.frombuffer(content, dtype=torch.uint8)


class Table:
    """A kernel with its parameters, ready to run."""

    def __init__(self, kernel: Kernel, words: np.ndarray, parameters: Sequence[Tensor]) -> None:
        self.kernel, self.address = kernel, words.ctypes.data
        self._alive = words, parameters


def _memory(size: int) -> np.ndarray:
    """Kept for the thread's next call, since fresh pages cost more than most work on them."""
    if size > _MOST_KEPT_BYTES:
        return np.empty(size, dtype=np.uint8)
    if len(getattr(_THREAD, "memory", ())) < size:
        _THREAD.memory = np.empty(size, dtype=np.uint8)
    return _THREAD.memory


class Launcher:
    """Runs tables on tensors whose first dimension is the chains, and whose second is the rest."""

    def __init__(self, given: Sequence[Value], taken: Sequence[Value], is_random: bool) -> None:
        inward = [runtime.transfer(item_bytes(value), True) for value in given]
        outward = [runtime.transfer(item_bytes(value), False) for value in taken]
        seeding = [noise.seed()] if is_random else []
        found = addresses([runtime.driver(), runtime.repeat(), *inward, *outward, *seeding])
        self._transfers = [found[source] for source in (*inward, *outward)]
        self._run, self._repeat = _DRIVER(found[runtime.driver()]), found[runtime.repeat()]
        self._seed = found[noise.seed()] if is_random else None

    def __call__(
        self,
        table: Table,
        count: int,
        given: list[tuple[Tensor, int]],
        taken: list[tuple[Tensor, int]],
    ) -> None:
        """Each tensor comes with its place in the workspace."""
        rows = [[self._repeat, 3, table.address, 0, 1]]
        for number, (tensor, place) in enumerate(given + taken):
            (by_chain, by_element), size = tensor.stride(), tensor.element_size()
            words = [tensor.data_ptr(), by_chain * size, by_element * size, place, tensor.shape[1]]
            before_repeat = number < len(given)
            row = [self._transfers[number], len(words), *words]
            rows.insert(number if before_repeat else number + 1, row)
        if self._seed is not None:
            keys = torch.empty(2, dtype=torch.int64, device="cpu").random_(-(2**63), None)
            rows.insert(0, [self._seed, 2, *keys.tolist()])
        words_ = array.array("q", [len(rows), *(word for row in rows for word in row)])
        workspace = _memory(table.kernel.size + _CACHE_LINE)
        start = -(-workspace.ctypes.data // _CACHE_LINE) * _CACHE_LINE
        self._run(words_.buffer_info()[0], start, count)
        if ctypes.c_int64.from_address(start + runtime.FAULT).value:
            raise IndexError("an index that depends on a latent is out of bounds")
