"""Making a store's built-in models again. Any other is code, which no store holds."""

import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ccda_dask.core.errors import InputError
from ccda_dask.models.biomass.recruitment import BevertonHoltMsy
from ccda_dask.models.contract import Model
from ccda_dask.study.loading import checked_entry
from ccda_dask.study.model_types import TYPES, BuiltInSpec

_BUILT_IN = {name: table for name, table in TYPES.items() if issubclass(table, BuiltInSpec)}
_CLASSES = {
    kind.__name__: kind for kind in (BevertonHoltMsy, *(t.kind for t in _BUILT_IN.values()))
}


def _of_study(text: str) -> dict[str, Model]:
    """Return the models of a study file that need no code and no other file."""
    document, models = tomllib.loads(text), dict[str, Model]()
    for own in document.get("models", []):
        keys = document.get("model_defaults", {}) | own
        if str(keys.get("type")).lower() in _BUILT_IN and "config" not in keys:
            with suppress(InputError):
                models |= {model.name: model for model in checked_entry(keys, "").build(Path())}
    return models


def stored_models(
    types: Mapping[str, str], settings: Mapping[str, Mapping[str, Any]], study: str
) -> dict[str, Model]:
    """Return by name those models that can be made, given each one's class and any arguments.

    A store from before the arguments were kept has only the text of its ``study``.
    """
    models = _of_study(study)
    for name, arguments in settings.items():
        if arguments and types.get(name) in _CLASSES:
            with suppress(TypeError):  # A later release has given it another setting.
                models[name] = _CLASSES[types[name]](**arguments)
    return models
