"""How delivery stands, for the web UI and `dcu doctor`."""

from typing import Any

from dcu.config.collection import Task
from dcu.delivery.courier import Courier
from dcu.delivery.marks import MANUAL


def standing(courier: Courier, tasks: tuple[Task, ...]) -> dict[str, Any]:
    def waiting(task: str) -> dict[str, int]:
        return dict(zip(("rows", "meters"), courier.dispatcher.waiting(task), strict=True))

    by_task = {task.name: waiting(task.name) for task in tasks if task.deliver}
    manual, is_idle = waiting(MANUAL), courier.is_tried and not courier.is_connected
    return {
        "to": courier.destination.value,
        "configured": str(courier.settings.to),
        "confirm": courier.settings.confirm,
        "state": "failing" if courier.problem else "idle" if is_idle else "connected" if courier.is_tried else "trying",
        "problem": courier.problem,
        "failing_for_s": int(courier.failing_for),
        "last_delivery": courier.last_delivery,
        "rows_waiting": sum(one["rows"] for one in (manual, *by_task.values())),
        "alarms_waiting": len(courier.alarms),
        "manual_reads": manual,
        "tasks": by_task,
    }
