"""`chanlab gc` and `chanlab data remove`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer
from rich.filesize import decimal

from chanlab.cli.output import AsJson, messages, print_json

if TYPE_CHECKING:
    from chanlab.pipelines.cleanup import Freed


def gc(
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would be freed, and delete nothing.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Free what no registered version, resumable trial or kept dataset version needs."""
    from chanlab.pipelines.cleanup import collect_garbage
    from chanlab.platform.workspace import Workspace

    freed = collect_garbage(Workspace(), dry_run)
    if as_json:
        print_json({"dry_run": dry_run} | _as_json(freed))
    else:
        _print_freed("Would free" if dry_run else "Freed", freed)


def remove(
    dataset: Annotated[str, typer.Argument(metavar="NAME@VERSION", show_default=False)],
    with_models: Annotated[
        bool,
        typer.Option("--with-models", help="Also delete the registered versions scored on it."),
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Remove one version, and free its files and those of its trials."""
    from chanlab.pipelines.cleanup import remove_dataset
    from chanlab.platform.workspace import Workspace

    workspace = Workspace()
    removal = remove_dataset(workspace, dataset, with_models)
    reference = removal.dataset.reference
    versions = [model.version for model in removal.models]
    if as_json:
        print_json({"dataset": reference, "deleted_models": versions} | _as_json(removal.freed))
    else:
        print(f"Removed {reference}.")
        if versions:
            numbers = ", ".join(map(str, versions))
            print(f"Deleted these registered versions of {removal.dataset.competes_in}: {numbers}.")
        _print_freed("Freed", removal.freed)
    if workspace.dvc_remote:
        messages.print("Any copy on the DVC remote stays, since other workspaces may rely on it.")


def _as_json(freed: "Freed") -> dict[str, object]:
    return {"freed_bytes": freed.total, "bytes_by_kind": asdict(freed)}


def _print_freed(verb: str, freed: "Freed") -> None:
    print(f"{verb} {decimal(freed.total)}.")
    for kind, size in asdict(freed).items():
        if size:
            print(f"  {kind.replace('_', ' '):<17} {decimal(size):>10}")
