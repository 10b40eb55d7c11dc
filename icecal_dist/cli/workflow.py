from ..workflow.steps import *  # noqa: F403  TEMPORARY
