"""A client of the dagstow service, for front ends: programs that start a workflow's tasks."""

from .client import Client
from .messages import Message, Outcome, Placement, Status, Update
from .transport import ServiceError

__all__ = ["Client", "Message", "Outcome", "Placement", "ServiceError", "Status", "Update"]
