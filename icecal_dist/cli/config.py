from ..workflow.config import *  # noqa: F403  TEMPORARY
