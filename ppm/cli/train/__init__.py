"""``ppm train``: each job is planned, given its folder, and trained there."""


def main() -> None:
    from ppm.cli.train.command import main

    main()
