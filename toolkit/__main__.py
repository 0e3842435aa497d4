"""`python -m voxelzoo`."""

import sys

from voxelzoo.cli import main

if __name__ == "__main__":
    sys.exit(main())
