"""The concentrator's COSEM objects: thin views of the services below."""
