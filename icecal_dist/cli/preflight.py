from ..workflow.preflight import *  # noqa: F403  TEMPORARY
