import sys

from jaxrom.cli import main

sys.exit(main())
