"""A job's settings as plain data with every key, by which stored books find their runs."""

import dataclasses
from typing import Any

from cbsde_pl.config.loading import Config
from cbsde_pl.problem.problem import Problem, model_of
from cbsde_pl.settings import Settings, TimeSettings


def written_out(settings: Settings, problem: Problem) -> dict[str, Any]:
    """Beside an event that happens always the default count means no count, so one that was asked for is text."""
    tree, time = dataclasses.asdict(settings), settings.time
    if model_of(problem).always and time.given and time.dates == TimeSettings.dates:
        tree["time"]["dates"] = str(time.dates)
    return tree


def read_back(config: Config) -> Settings:
    settings = config.settings()
    settings.time.given = config.tree["time"]["dates"] != TimeSettings.dates
    return settings
