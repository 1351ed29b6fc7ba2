"""``ppm train``. Hydra composes, sweeps and launches; ``plugins`` adds our checks and run folders to that."""


def main() -> None:
    from ppm.cli.train.plugins import run_command

    run_command()
