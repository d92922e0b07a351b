from chanlab.platform.cards import Model


def model(version, score, latency_ms=1.0, **fields):
    """A registered version with this validation score. Its test score is the opposite."""
    defaults = {
        "scenario": "s",
        "family": f"f{version}",
        "settings": {},
        "run_id": f"run{version}",
        "dataset": "s@1",
        "dataset_digest": "digest",
        "nmse_db": -score,
        "nmse_interval_db": (-score, -score),
        "snr_db": [0, 20],
        "nmse_by_snr_db": [-score, -score],
        "validation_nmse_by_snr_db": [score, score],
        "parameters": 100,
    }
    return Model(
        version=version, validation_nmse_db=score, latency_ms=latency_ms, **(defaults | fields)
    )
