import sys

from dcu.cli.main import main

sys.exit(main())
