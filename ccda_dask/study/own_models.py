"""The types of model that run users' own code: Python, any program, and Stock Synthesis."""

import copy
import hashlib
import importlib
import importlib.util
import json
import sys
import traceback
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, suggestion
from ccda_dask.models.contract import Model, check_models
from ccda_dask.models.external.command import Command
from ccda_dask.models.external.ss3 import PARTIAL, StockSynthesis
from ccda_dask.models.fingerprint import is_users_module
from ccda_dask.readers.stock.keys import Names
from ccda_dask.study.model_spec import ModelSpec
from ccda_dask.study.spec import Positive


def _module(name: str, folder: Path) -> Any:
    """Import a file afresh, with its neighbours importable, or an installed module."""
    if not name.endswith(".py"):
        return importlib.import_module(name)
    path = (folder / name).resolve()
    if not path.is_file():
        raise InputError(f"{folder / name} does not exist. Paths are relative to the study file.")
    # Two studies may each have a models.py, and cached bytecode can miss a quick edit.
    unique = f"ccda_user_{hashlib.sha256(bytes(path)).hexdigest()[:12]}"
    spec: Any = importlib.util.spec_from_file_location(unique, path)
    module = sys.modules[unique] = importlib.util.module_from_spec(spec)
    before, no_bytecode, sys.dont_write_bytecode = set(sys.modules), sys.dont_write_bytecode, True
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    finally:
        sys.path.remove(str(path.parent))
        # Its neighbours are forgotten, so that the next study, or an edit, gets its own.
        for key in sys.modules.keys() - before:
            file = getattr(sys.modules[key], "__file__", None)
            if file and Path(file).is_relative_to(path.parent) and is_users_module(key):
                del sys.modules[key]
        sys.dont_write_bytecode = no_bytecode
    return module


class PythonSpec(ModelSpec):
    """A class or an instance, as ``file.py:Name`` or ``package.module:Name``."""

    object: str
    settings: dict[str, Any] = {}
    timeout: Positive | None = None

    def build(self, folder: Path) -> list[Model]:
        """Run the file, and make or copy the model."""
        source, _, name = self.object.rpartition(":")
        if not source or not name:
            raise InputError(f'object = {self.object!r} must have the form "my_models.py:MyModel".')
        try:
            module = _module(source, folder)
            if not hasattr(module, name):
                known = [key for key, member in vars(module).items() if hasattr(member, "simulate")]
                raise InputError(f"{source} defines no {name!r}. {suggestion(name, known)}")
            defined = getattr(module, name)
            if self.settings and not isinstance(defined, type):
                raise InputError(f"`settings` are passed to a class, but {name!r} is an instance.")
            model = defined(**self.settings) if isinstance(defined, type) else copy.copy(defined)
            given = {"name": self.name or getattr(model, "name", name), "timeout": self.timeout}
            for key, value in given.items():
                if value is not None and getattr(model, key, None) != value:
                    object.__setattr__(model, key, value)
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            own = [frame for frame in frames if frame.filename.endswith(Path(source).name)]
            where = f", line {own[-1].lineno}" if own else ""
            raise InputError(
                f"Loading {name!r} from {source}{where} raised {type(error).__name__}: {error}. "
                "Correct that code, or the model's `settings`."
            ) from error
        return check_models([model])


class CommandSpec(ModelSpec):
    """A program that speaks the file protocol."""

    command: Annotated[list[str], Field(min_length=1)]
    files: Names = []
    settings: dict[str, str | int | float | bool] = {}
    timeout: Positive | None = None

    def build(self, folder: Path) -> list[Model]:
        """Make the model, with the contents of its files."""
        options = self.model_dump(include={"files", "settings", "timeout"}, exclude_none=True)
        name = self.name or Path(self.command[-1]).stem
        return [Command(name, self.command, folder=folder, **options)]


class Ss3Spec(ModelSpec):
    """A Stock Synthesis folder."""

    folder: str
    quantities: dict[str, str] | list[str] | None = None
    executable: str | None = None
    hessian: bool = True
    timeout: Positive | None = None

    def build(self, folder: Path) -> list[Model]:
        """Make the model, with the contents of its input files."""
        options = self.model_dump(exclude={"type", "name", "p", "folder"}, exclude_none=True)
        if self.executable is not None and (folder / self.executable).is_file():
            options["executable"] = str((folder / self.executable).absolute())
        name = self.name or Path(self.folder).name
        return [StockSynthesis(name, folder / self.folder, **options)]


def with_own_data(
    models: Sequence[Any], data: Mapping[str, Array]
) -> tuple[dict[str, Array], list[str]]:
    """Add the data that Stock Synthesis models keep in their folders, and say what was read."""
    if not any(isinstance(model, StockSynthesis) for model in models):
        return dict(data), []
    shared = StockSynthesis.shared_data(models)
    if data.keys() & shared.keys():
        shared = {name: array for name, array in shared.items() if name.startswith("ss3_")}
    lines = [f"Model {model.name!r} takes OFLCatch at {model.basis}." for model in models]
    lines += [
        f"Only some models use {label}. The others redraw it around its observed values."
        for label in json.loads(str(shared.get(PARTIAL, "{}")))
    ]
    return {**data, **shared}, lines
