"""Reading YAML, the schema, and expanding sweeps."""

from dkrun.config.loading import config_from_yaml, load_config
from dkrun.config.points import Point, expand
from dkrun.config.schema import Config
from dkrun.config.sections import Framework

__all__ = [
    "Config",
    "Framework",
    "Point",
    "config_from_yaml",
    "expand",
    "load_config",
]
