import sys

from lgmodel.cli import main

sys.exit(main())
