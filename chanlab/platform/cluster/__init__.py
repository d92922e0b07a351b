"""Ray: a private cluster for one command, a head for `chanlab up`, or the user's own."""

from chanlab.platform.cluster.failures import (
    LOST_WORKERS_PER_TASK,
    NoWorkersError,
    TaskError,
    WorkerLostError,
)
from chanlab.platform.cluster.startup import Head, connect, run_head, submit_command, wait_for_head
from chanlab.platform.cluster.tasks import Cluster, Stream, Task

__all__ = [
    "LOST_WORKERS_PER_TASK",
    "Cluster",
    "Head",
    "NoWorkersError",
    "Stream",
    "Task",
    "TaskError",
    "WorkerLostError",
    "connect",
    "run_head",
    "submit_command",
    "wait_for_head",
]
