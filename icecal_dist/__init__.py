"""Emulate and calibrate simulators whose output is a map of zeros and positive values.

The public names are listed in __init__.pyi. Each is imported on first use, so that `icecal --help` is quick and a
worker loads only what its tasks need.
"""

from importlib.metadata import version

import lazy_loader

__version__ = version("icecal-dist")
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
