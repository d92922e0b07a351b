"""Which families there are. Each is imported only when it is asked for."""

from importlib import import_module
from importlib.metadata import entry_points

from chanlab.errors import InputError, NotFoundError, suggest
from chanlab.estimators.base import Estimator, Family
from chanlab.radio.spec import check_name

ENTRY_POINT_GROUP = "chanlab.families"
# Part of every sweep whose scenario they can handle.
BASELINES = ("ls", "practical", "fir", "lmmse", "threshold")

_BUILT_IN = {
    "ls": "chanlab.estimators.families.ls:LeastSquares",
    "practical": "chanlab.estimators.families.practical:Practical",
    "fir": "chanlab.estimators.families.fir.family:Fir",
    "lmmse": "chanlab.estimators.families.lmmse.family:Lmmse",
    "bayes": "chanlab.estimators.families.bayes.family:Bayes",
    "delaynet": "chanlab.estimators.families.delaynet.family:DelayNet",
    "graphnet": "chanlab.estimators.families.graphnet.family:GraphNet",
    "reflex": "chanlab.estimators.families.reflex.family:Reflex",
    "beamnet": "chanlab.estimators.families.beamnet.family:BeamNet",
    "beamwiener": "chanlab.estimators.families.beamnet.family:BeamWiener",
    "channelnet": "chanlab.estimators.families.channelnet:ChannelNet",
    "cnn": "chanlab.estimators.families.cnn:Cnn",
    "vit": "chanlab.estimators.families.vit.family:Vit",
    "pfm": "chanlab.estimators.families.pfm.family:Pfm",
    "threshold": "chanlab.estimators.families.threshold:Threshold",
    "bem": "chanlab.estimators.families.bem:Bem",
}


def installed_families() -> dict[str, str]:
    """The `module:Class` of each family by name: the built-in ones, then entry points."""
    plugins = {point.name: point.value for point in entry_points(group=ENTRY_POINT_GROUP)}
    return _BUILT_IN | {name: path for name, path in plugins.items() if name not in _BUILT_IN}


def find_family(reference: str) -> Family:
    """The class of a family, whose module is imported if need be.

    Args:
        reference: The name of a built-in or installed family in any case, such as "lmmse", or the
            path `module:Class` of any other.

    Raises:
        NotFoundError: No family has that name, or the path cannot be imported.
        InputError: The path leads to no family, or to one whose name is not allowed.
    """
    if ":" in reference:
        return _import_family(reference)
    name = reference.lower()
    path = _BUILT_IN.get(name) or installed_families().get(name)
    if path is None:
        raise NotFoundError(f"unknown family {reference!r}; {suggest(name, installed_families())}")
    return _import_family(path)


def family_path(family: Family) -> str:
    """The `module:Class` by which `find_family` finds it in another process."""
    return f"{family.__module__}:{family.__qualname__}"


def _import_family(path: str) -> Family:
    module, _, attribute = path.partition(":")
    try:
        family = getattr(import_module(module), attribute)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        message = f"cannot import the family {path!r}: {error}"
        if isinstance(error, ImportError):
            message += "; install it, or add its folder to PYTHONPATH"
        raise NotFoundError(message) from None
    if not (isinstance(family, type) and issubclass(family, Estimator) and hasattr(family, "name")):
        raise InputError(f"{path!r} is not a family: subclass Estimator and set `name`")
    if check_name(family.name) != family.name:
        raise InputError(f"the name of {path!r} must be in lower case, not {family.name!r}")
    if _BUILT_IN.get(family.name, family_path(family)) != family_path(family):
        raise InputError(f"{path!r} has the name of the built-in {family.name!r}: choose another")
    return family
