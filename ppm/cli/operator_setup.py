"""From the ``operator`` config to the operator, importing a user's code only with their consent."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from ppm.cli.messages import describe
from ppm.errors import InputError

if TYPE_CHECKING:
    from ppm.operators import LinearOperator

# Whole names, since a prefix would let a file reach any module that ppm.operators imports.
BUILT_IN = tuple(
    f"ppm.operators.{name}" for name in ("Blur", "SuperResolution", "ParallelBeam", "FanBeam", "gaussian_kernel")
)
# How to read the file that a key names. The YAML files leave these out, since no constructor takes them.
FILE_OPTIONS = {"kernel": "kernel_index", "angles": "angle_unit"}


def foreign_targets(node: Any) -> list[str]:
    """Every ``_target_`` in a config, at any depth, that is not one of ours."""
    if isinstance(node, list):
        return [target for value in node for target in foreign_targets(value)]
    if not isinstance(node, dict):
        return []
    own = [str(node["_target_"])] if "_target_" in node and node["_target_"] not in BUILT_IN else []
    return own + foreign_targets(list(node.values()))


def require_trust(config: dict[str, Any], source: Path, trust: bool) -> None:
    if (targets := foreign_targets(config)) and trust is not True:
        raise InputError(
            f"{source} would import and run {', '.join(targets)}. "
            "If you made this run, or trust whoever did, add trust=true."
        )


def with_files_read(operator: dict[str, Any]) -> dict[str, Any]:
    """Replace the path of a kernel or of angles by the numbers, so that a run never depends on that file again."""
    if operator.get("_target_") not in BUILT_IN:
        return operator
    import ppm.io

    operator = dict(operator)
    for key, read in (("kernel", ppm.io.read_kernel), ("angles", ppm.io.read_angles)):
        option = operator.pop(FILE_OPTIONS[key], None)
        if isinstance(operator.get(key), str):
            operator[key] = read(operator[key], option).tolist()
        elif option is not None:
            raise InputError(f"operator.{FILE_OPTIONS[key]} applies only where operator.{key} names a file.")
    return operator


def build_operator(config: dict[str, Any]) -> "LinearOperator":
    """The operator of a resolved config that came from the command line or has passed ``require_trust``."""
    from ppm.cli.run_folder import as_config
    from ppm.operators import LinearOperator

    if "_target_" not in config["operator"]:
        raise InputError("The operator's config has no _target_. Add `_target_: my_module.make_operator`.")
    if foreign_targets(config["operator"]):
        sys.path += [folder for folder in config.get("import_paths", []) if folder not in sys.path]
    try:
        A = instantiate(as_config(config["operator"]), _convert_="all")
    except InstantiationException as error:
        if str(error).startswith("Error locating target"):
            raise InputError(
                f"{str(error).partition(', set env var')[0]}: {error.__cause__} "
                "Put its module beside the YAML file or in the current folder, or install it."
            ) from error
        raise InputError(f"operator: {describe(error.__cause__ or error)}") from error
    if not isinstance(A, LinearOperator):
        raise InputError(
            f"{config['operator']['_target_']} gave a {type(A).__name__}, not a LinearOperator. "
            "Wrap it in ppm.operators.FunctionOperator or MatrixOperator."
        )
    return A
