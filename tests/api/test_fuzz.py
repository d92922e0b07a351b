from contextlib import suppress

import numpy as np
import schemathesis
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import response_schema_conformance, status_code_conformance

from chanlab.api.bodies import NPY, read_values, write_npy
from chanlab.errors import ChanlabError


def test_damaged_npy_files_are_refused_or_read():
    rng = np.random.default_rng(0)
    whole = write_npy(np.ones((1, 2, 3), np.complex64))
    pieces = [b"(", b")", b"-1", b"9" * 30, b"'", b"True", b"[('a','<f4')]", b"\x00", b"|O", b"2.5"]
    refused = 0
    for _ in range(3000):
        at = rng.integers(80)
        piece = pieces[rng.integers(len(pieces))] if rng.random() < 0.7 else rng.bytes(1)
        damaged = whole[:at] + piece + whole[at + len(piece) :]
        refused += 1
        with suppress(ChanlabError):
            assert read_values(damaged, NPY).nbytes <= 8 * len(whole)
            refused -= 1
    assert 1000 < refused < 3000


def test_any_finite_values_get_an_estimate_or_a_refusal(api):
    amplitudes = st.sampled_from([0.0, 1e-44, 1e-30, 1e-6, 1.0, 1e20, 3e38])

    @given(amplitudes, amplitudes, st.sampled_from([None, 0, 1e-300, 1, 1e76]), st.booleans())
    def check(first, second, noise_var, as_ls):
        values = np.ones((1, 2, 2, 2, 8), np.complex64)
        values[:, 0], values[:, 1, ..., ::2] = first, second
        query = {"scenario": "tiny", "noise_var": noise_var, "family": "ls" if as_ls else None}
        given_only = {key: value for key, value in query.items() if value is not None}
        reply = api.post("/estimate", params=given_only, content=write_npy(values))
        assert reply.status_code in (200, 422)

    check()


def test_schemathesis_finds_no_server_error(api):
    schema = schemathesis.openapi.from_dict(api.get("/openapi.json").json())
    checks = [not_a_server_error, status_code_conformance, response_schema_conformance]
    operations = [result.ok() for result in schema.get_all_operations()]
    assert len(operations) == 8
    for operation in operations:
        modes = schemathesis.GenerationMode
        takes_input = operation.path in ("/estimate", "/models/best", "/models")
        cases = st.one_of(
            operation.as_strategy(generation_mode=mode)
            for mode in ([modes.POSITIVE, modes.NEGATIVE] if takes_input else [modes.POSITIVE])
        )

        @given(cases, st.booleans())
        @settings(max_examples=60 if takes_input else 1, suppress_health_check=list(HealthCheck))
        def check(case, known_scenario):
            if known_scenario and isinstance(case.query, dict) and "scenario" in case.query:
                case.query["scenario"] = "tiny"
            case.call_and_validate(base_url=str(api.base_url), checks=checks)

        check()
