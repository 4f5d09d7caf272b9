"""The service's answers. Proto3 JSON omits zeros and quotes large integers, and these undo both."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

Message = dict[str, Any]
"""A message of proto/dagstow/v1 as proto3 JSON."""

Outcome = Literal["succeeded", "failed", "out_of_memory", "skipped", "abandoned"]
"""How an attempt ended. After `failed` and `out_of_memory` the task is released again."""


@dataclass(frozen=True)
class Placement:
    """One attempt of a task: where it runs, and with how much memory."""

    workflow: str
    task: str
    node: str
    attempt: int
    memory_bytes: int
    state: str
    """`pending`, `released`, `running`, `succeeded`, `skipped`, `abandoned` or `cancelled`."""

    @classmethod
    def parse(cls, workflow: str, message: Message) -> Placement:
        return cls(
            workflow=workflow,
            task=message["task"],
            node=message.get("node", ""),
            attempt=message["attempt"],
            memory_bytes=int(message.get("memoryBytes", 0)),
            state=message["state"].removeprefix("TASK_STATE_").lower(),
        )


@dataclass(frozen=True)
class Status:
    """How a workflow stands."""

    name: str
    phase: str
    """`planning`, `active`, `waiting`, `succeeded` or `failed`."""
    reason: str
    """Why the workflow, or a part of it, is waiting."""
    makespan_seconds: float
    revision: int
    serial: int
    """Differs between two workflows that had the same name."""

    @property
    def has_ended(self) -> bool:
        return self.phase in ("succeeded", "failed")

    @classmethod
    def parse(cls, message: Message) -> Status:
        return cls(
            name=message["name"],
            phase=message["phase"].removeprefix("PHASE_").lower(),
            reason=message.get("reason", ""),
            makespan_seconds=float(message.get("makespanSeconds", 0)),
            revision=int(message.get("revision", 0)),
            serial=int(message.get("serial", 0)),
        )


@dataclass(frozen=True)
class Update:
    """News of a workflow. The first has every task, later ones those that may have changed."""

    status: Status
    placements: tuple[Placement, ...]

    @classmethod
    def parse(cls, message: Message) -> Update:
        status = Status.parse(message["status"])
        placements = message.get("placements", ())
        return cls(status, tuple(Placement.parse(status.name, one) for one in placements))
