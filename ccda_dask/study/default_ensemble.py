"""The default ensemble, as the tables of a study file. docs/real-stocks.md gives the reasons."""

from typing import Any

# Where the history is not known, advice that is too hopeful is the worse error.
_HISTORIES = {"hard": 0.6, "moderate": 0.4}
_FIRST_DEPLETIONS = {"high": {"median": 0.8, "log_sd": 0.3}, "low": {"median": 0.25, "log_sd": 0.5}}
_SHAPE, _MODEL_ERROR = 1.2, 0.7
_RUN = {"drop_failed": True, "series": ["biomass_series"]}


def _members(prefix: str, **keys: Any) -> list[dict[str, Any]]:
    """Return a state-space model for each first depletion."""
    return [
        {"name": f"{prefix}-{level}", "type": "state-space", **keys}
        | {"start": "index", "priors": {"initial_depletion": prior}}
        for level, prior in _FIRST_DEPLETIONS.items()
    ]


def default_ensemble(fished: str | None) -> dict[str, Any]:
    """Return the models, ``[run]`` and ``[analysis]``, for a history of fishing if it is known."""
    keys = {"shape": _SHAPE, "use_early_catches": True}
    p: Any = "aic"
    if fished:
        # Under names of their own, these cannot join a store that spans the histories.
        models = _members("start", fished=fished, **keys)
    else:
        groups = {history: _members(history, fished=history, **keys) for history in _HISTORIES}
        models = [model for members in groups.values() for model in members]
        p = [
            {"p": _HISTORIES[history], "models": [model["name"] for model in members]}
            for history, members in groups.items()
        ]
    analysis = {"model_error": _MODEL_ERROR, "cap": "max_abc", "p": p}
    return {"models": models, "run": _RUN, "analysis": analysis}


def former_models() -> list[dict[str, Any]]:
    """Return the default ensemble of release 0.2.0, whose stores go on with it."""
    return [*_members("schaefer", shape=2.0), *_members("fox", shape=1.0)]
