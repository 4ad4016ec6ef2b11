"""The root helper's verbs for the concentrator's own update."""

from dcu.host.system import Verb

VERBS: dict[str, Verb] = {}
