"""One module per revision. `catalog.REVISION` names the last."""
