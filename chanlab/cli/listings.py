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
    rows = []
    for scenario in found:
        shape = " x ".join(map(str, scenario["shape"]))
        rows.append((scenario["name"], shape, scenario["dataset"], scenario["description"]))
    print_table(["name", "trajectory", "dataset", "description"], rows)


def families(as_json: AsJson = False) -> None:
    """List the estimator families."""
    from chanlab.pipelines.listings import list_families

    found = list_families()
    if as_json:
        print_json(found)
        return
    rows = []
    for family in found:
        in_every_sweep = "yes" if family["baseline"] else ""
        rows.append((family["name"], family["kind"], in_every_sweep, family["description"]))
    print_table(["name", "kind", "in every sweep", "description"], rows)
