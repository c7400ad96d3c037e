"""Private averaging with an untrusted server, in one upload."""

from cordp_common.errors import ConfigError, CordpError, InputError, PrivacyError
from cordp_common.messages import Result
from cordp_common.plan import Plan
from cordp_common.planner import make_plan as plan

__all__ = ["ConfigError", "CordpError", "InputError", "Plan", "PrivacyError", "Result", "plan"]
