"""One module or package for each area. webui/routing.py says how to write one."""
