"""Collection tasks."""

from dcu.config.collection import PRIORITIES, Repeat, Task, entry_of
from dcu.profiles.planning.agenda import Stage
from webui.routing import Data, Done, NotFound, Request, Role, action, view

_KEYS = "name", "what", "every", "start", "window", "priority"


def _shown(task: Task) -> Data:
    return entry_of(task) | {"deliver": task.deliver, "interval": task.every if isinstance(task.every, int) else None}


async def _standing(request: Request, tasks: tuple[Task, ...]) -> list[Data]:
    agenda = request.parts.agenda
    counts, shown = await agenda.progress(request.parts.registry.listed()), []
    for task in tasks:
        due, next_run = agenda.runs_of(task, request.parts.clock.now())
        stages = {stage.name.lower(): counts[task.name, stage] for stage in Stage}
        shown.append(
            _shown(task)
            | {
                "configured": agenda.planner.is_as_configured(task),
                "started": due is not None,
                "last_run": None if task.every is Repeat.ONCE and not task.start else due,
                "next_run": next_run,
                "progress": stages | {"meters": sum(stages.values())},
            }
        )
    return shown


@view("/tasks", Role.READER, "tasks/list.html")
async def tasks(request: Request) -> Data:
    """The collection tasks, whether `priorities` are on, and the configuration's tasks that were `deleted`.

    `delivery` says whether that is configured.
    A task has the keys of `[[tasks]]`, its `interval` in seconds if it has one, and `configured`, which is true if it
    is as the file or the defaults have it. `last_run` and `next_run` are when runs fall due, in Unix seconds.
    `progress` counts the `meters` that it covers, and those for which the last run is `done`, `failed` or `waiting`.
    """
    planner = request.parts.agenda.planner
    return {
        "priorities": planner.settings.priorities,
        "delivery": request.parts.courier is not None,
        "tasks": await _standing(request, planner.settings.tasks),
        "deleted": list(map(_shown, planner.deleted())),
    }


@view("/tasks/{name}/progress", Role.READER, "tasks/progress.html")
async def progress(request: Request) -> Data:
    """The `task`, and by `page` the `meters` for which its last run has `failed` or is `waiting`."""
    agenda, name = request.parts.agenda, request.path["name"]
    if not (found := tuple(task for task in agenda.planner.settings.tasks if task.name == name)):
        raise NotFound("There is no such task. It may have been deleted.")
    [task] = await _standing(request, found)
    listed = request.parts.registry.listed()
    behind = [
        (meter, stage)
        for stage in (Stage.FAILED, Stage.WAITING)
        if task["progress"][stage.name.lower()]
        for meter in listed
        if (name, stage) in agenda.stages(meter)
    ]
    some, paging = request.paged(behind)
    meters = [
        {"name": str(meter), "device_id": meter.record.device_id, "stage": stage.name.lower()}
        | {"present": meter.record.present}
        for meter, stage in some
    ]
    return {"task": task, "meters": meters, "paging": paging}


@action("/tasks/create", Role.ADMINISTRATOR)
async def create(request: Request) -> Done:
    """Creates a task from `name`, `what`, `every`, and if wanted `start`, `meters`, `window`, `priority`, `deliver`.

    They mean what they do in `[[tasks]]`. Gives the `task`.
    """
    entry: Data = {key: request.text(key) for key in _KEYS if request.has(key) or key in _KEYS[:3]}
    if meters := request.texts("meters"):
        entry["meters"] = meters
    entry["deliver"] = request.flag("deliver", True)
    task = await request.parts.agenda.planner.create(entry, request.who)
    return Done(f"The task {task.name} is created.", {"task": _shown(task)})


@action("/tasks/delete", Role.ADMINISTRATOR)
async def delete(request: Request) -> Done:
    """Deletes the task called `name`. It stores nothing further, and the rows that it has collected stay."""
    await request.parts.agenda.planner.delete(name := request.text("name"), request.who)
    return Done(f"The task {name} is deleted.", to="/tasks")


@action("/tasks/restore", Role.ADMINISTRATOR)
async def restore(request: Request) -> Done:
    """Puts back the deleted task called `name`, as the configuration has it."""
    await request.parts.agenda.planner.restore(name := request.text("name"), request.who)
    return Done(f"The task {name} is back.")


@action("/tasks/priority", Role.ADMINISTRATOR)
async def set_priority(request: Request) -> Done:
    """Gives the task called `name` the `priority` normal, high or very-high."""
    name, priority = request.text("name"), request.choice("priority", PRIORITIES)
    await request.parts.agenda.planner.set_priority(name, priority, request.who)
    return Done(f"The task {name} has the priority {priority.replace('-', ' ')}.")


@action("/tasks/priorities", Role.ADMINISTRATOR)
async def switch_priorities(request: Request) -> Done:
    """Switches priorities `on` or `off`, as `state` says. Without them, runs go in the order that they fell due."""
    state = request.choice("state", ("on", "off"))
    await request.parts.agenda.planner.switch_priorities(state == "on", request.who)
    return Done(f"Priorities are {state}.")
