"""From the ``operator`` and ``model`` configs to what they describe."""

from typing import TYPE_CHECKING, Any

from ppm.cli.targets import BUILT_IN_OPERATORS, build, has_target
from ppm.errors import InputError

if TYPE_CHECKING:
    from ppm.operators import Operator

# How to read the file that a key names. The YAML files leave these out, since no constructor takes them.
FILE_OPTIONS = {"kernel": "kernel_index", "angles": "angle_unit"}


def with_files_read(operator: dict[str, Any]) -> dict[str, Any]:
    """Replace the path of a kernel or of angles by the numbers, so that a run never depends on that file again."""
    if operator.get("_target_") not in BUILT_IN_OPERATORS:
        return operator
    operator = dict(operator)
    for key in FILE_OPTIONS:
        option = operator.pop(FILE_OPTIONS[key], None)
        if isinstance(operator.get(key), str):
            from ppm.io import read_angles, read_kernel

            read = read_kernel if key == "kernel" else read_angles
            operator[key] = read(operator[key], option).tolist()
        elif option is not None:
            raise InputError(f"operator.{FILE_OPTIONS[key]} applies only where operator.{key} names a file.")
    return operator


def build_operator(config: dict[str, Any]) -> "Operator":
    """The operator of a resolved config that came from the command line or has passed ``require_trust``."""
    from ppm.operators import Operator

    if "_target_" not in config["operator"]:
        raise InputError("The operator's config has no _target_. Add `_target_: my_module.make_operator`.")
    A = build(config, config["operator"], "operator")
    if not isinstance(A, Operator):
        raise InputError(
            f"{config['operator']['_target_']} gave a {type(A).__name__}, not a LinearOperator. "
            "Wrap it in ppm.operators.FunctionOperator, MatrixOperator or NonlinearOperator."
        )
    return A


def build_model(config: dict[str, Any]) -> Any:
    """The name of one of our networks, or the function that makes a user's own."""
    from ppm.networks.catalogue import seeded

    if not has_target(config["model"]):
        return config["model"].get("name")
    with seeded(config["seed"]):  # Modules among its arguments are made at once.
        return build(config, {**config["model"], "_partial_": True}, "model")
