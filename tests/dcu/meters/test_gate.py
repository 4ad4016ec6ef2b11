import asyncio

from dcu.meters.gate import Gate, Priority, Ticket


async def test_best_ticket_first_and_a_cancelled_waiter_costs_no_place():
    gate, order = Gate(1, is_open=False), []

    async def visit(name, ticket):
        await gate.enter(ticket)
        order.append(name)
        if name == "urgent":
            asyncio.get_running_loop().call_soon(
                asyncio.get_running_loop().call_soon, visits["admitted too late"].cancel
            )
        gate.leave(ticket)

    priorities = {
        "background": Priority.COLLECTION,
        "gave up": Priority.URGENT,
        "admitted too late": Priority.REQUESTED,
        "first": Priority.REQUESTED,
        "second": Priority.REQUESTED,
        "urgent": Priority.URGENT,
    }
    visits = {name: asyncio.create_task(visit(name, Ticket(priority))) for name, priority in priorities.items()}
    await asyncio.sleep(1)
    visits["gave up"].cancel()
    gate.set_open(True)
    await asyncio.wait(visits.values())

    assert order == ["urgent", "first", "second", "background"]


async def test_waiters_that_gave_up_are_not_kept_while_the_gate_is_shut():
    gate = Gate(1, is_open=False)
    for _ in range(1000):
        waiter = asyncio.create_task(gate.enter(Ticket(Priority.REQUESTED)))
        await asyncio.sleep(0)
        waiter.cancel()
    await asyncio.sleep(0)
    assert len(gate._waiters) < 3
