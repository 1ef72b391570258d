"""A job packed for another process, with what that process must agree on before it runs it."""

import os
import pickle
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import cloudpickle
import pyro
import torch
from torch import Tensor

from .compute import borrowed_process
from .job import Job
from .probes import Answers, answers, first_difference, probe_positions

# Workers import these, even when they are installed from a working copy.
_LIBRARIES = {"__main__", "numpy", "pyro", "pyro_coupled", "torch", *sys.stdlib_module_names}
_INSTALLED = {"site-packages", "dist-packages"}
_UNPICKLABLE = (pickle.PicklingError, TypeError, AttributeError, RuntimeError, ValueError)


@dataclass
class PackedJob:
    job: Job
    positions: Tensor
    expected: Answers
    pyro_settings: dict[str, Any]
    default_device: torch.device

    @contextmanager
    def as_at_home(self) -> Iterator[None]:
        """The sender's process-wide settings, on which a model's values can depend."""
        device = nullcontext() if self.default_device.type == "cpu" else self.default_device
        with borrowed_process(self.job.default_dtype), device:
            own = pyro.settings.get()
            try:
                pyro.settings.set(**{k: v for k, v in self.pyro_settings.items() if k in own})
                yield
            finally:
                pyro.settings.set(**own)


def _is_users(name: str, module: object) -> bool:
    if not isinstance(module, ModuleType) or name.partition(".")[0] in _LIBRARIES:
        return False
    contents = object.__getattribute__(module, "__dict__")  # does not wake a lazy module
    file = str(contents.get("__file__"))
    is_source = contents.get("__name__") == name and file.endswith(".py")
    return is_source and _INSTALLED.isdisjoint(file.split(os.sep))


@contextmanager
def _users_modules_by_value() -> Iterator[None]:
    """A worker may not find such a module, or find it without the changes made to it since."""
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [m for n, m in sys.modules.copy().items() if n not in registered and _is_users(n, m)]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def pack(job: Job) -> bytes:
    with borrowed_process(job.default_dtype):
        positions = probe_positions(job)
        settings = pyro.settings.get(), torch.get_default_device()
        sent = PackedJob(job, positions, answers(job, positions), *settings)
        try:
            with _users_modules_by_value():
                return cloudpickle.dumps(sent)
        except _UNPICKLABLE:
            pass  # the culprit may be a global that a worker can make for itself by importing
        try:
            return cloudpickle.dumps(sent)
        except _UNPICKLABLE as error:
            raise TypeError(
                "workers needs a model, arguments, init and functions that can be pickled: "
                f"{error}. Keep open files and locks out of them, or use workers=1."
            ) from error


def unpack(packed: Any) -> PackedJob:
    """The job in a buffer from `pack`, once its job has answered as it did for the sender."""
    try:
        sent: PackedJob = pickle.loads(packed)
    except ImportError as error:
        raise ImportError(
            f"A worker could not load the job: {error}. Install that module for every worker, or "
            "use workers=1."
        ) from error
    with sent.as_at_home():
        difference = first_difference(answers(sent.job, sent.positions), sent.expected)
    if difference:
        raise RuntimeError(
            f"The {difference} gave other values on a worker than in the calling process. "
            "Something was not sent with it, such as a file, an environment variable, an enclosing "
            "Pyro handler or a changed library. Pass that as an argument, or use workers=1."
        )
    return sent
