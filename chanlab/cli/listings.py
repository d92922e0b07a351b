"""chanlab scenarios, chanlab families."""

from chanlab.cli.output import AsJson, print_json, print_table


def scenarios(as_json: AsJson = False) -> None:
    """List the presets and the scenarios of your datasets."""
    from chanlab.pipelines.listings import list_scenarios
    from chanlab.platform.datasets import Datasets
    from chanlab.platform.workspace import Workspace

    found = list_scenarios(Datasets(Workspace()))
    if as_json:
        print_json(found)
        return
    print_table(
        ["name", "trajectory", "dataset", "description"],
        [
            (s["name"], " x ".join(map(str, s["shape"])), s["dataset"], s["description"])
            for s in found
        ],
    )


def families(as_json: AsJson = False) -> None:
    """List the estimator families."""
    from chanlab.pipelines.listings import list_families

    found = list_families()
    if as_json:
        print_json(found)
        return
    print_table(
        ["name", "kind", "in every sweep", "description"],
        [(f["name"], f["kind"], "yes" if f["baseline"] else "", f["description"]) for f in found],
    )
