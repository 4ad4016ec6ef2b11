"""The [delivery] section."""

from dataclasses import dataclass

from dcu.config.toml import Table


@dataclass(frozen=True, slots=True)
class DeliverySettings:
    pass


def delivery(top: Table) -> DeliverySettings | None:
    return None
