import sys

from grahtp.cli import main

sys.exit(main())
