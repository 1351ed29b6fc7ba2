"""Running the ``ppm`` program in this process."""

import sys
from unittest import mock

from ppm.cli.main import main


def status_of(*arguments):
    with mock.patch.object(sys, "argv", ["ppm", *map(str, arguments)]):
        try:
            main()
        except SystemExit as exit:
            return exit.code
    return 0
