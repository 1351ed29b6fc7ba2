"""``python -m ppm.training.prior``, which is ``ppm train task=prior`` with flags in place of keys."""

import runpy

if __name__ == "__main__":
    runpy.run_module("ppm.cli.train.prior_flags", run_name="__main__")
