from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, orth, toeplitz
from scipy.special import j0

from chanlab.radio.arrays import white_noise
from chanlab.radio.block import BlockLayout
from chanlab.radio.block.bases import Basis, jakes_root
from chanlab.radio.block.design import judge
from chanlab.radio.block.mmse import DopplerFilters
from chanlab.radio.block.subspace import PilotSubspace

OTFS = BlockLayout("otfs", 8, 4, 3, (4,), (0,), guard_rows=2)
LAYOUTS = {
    "otfs": OTFS,
    "otfs, guard too small": replace(OTFS, guard_rows=1),
    "otfs, two pilots": replace(OTFS, pilot_rows=(4, 5)),
    "ofdm": BlockLayout("ofdm", 8, 4, 3, (4,), (0, 1, 2, 3), guard_rows=2),
    "ofdm, uneven pilots": BlockLayout("ofdm", 32, 1, 3, (3, 12, 25), (0,), guard_rows=2),
    "single carrier": BlockLayout("single-carrier", 8, 4, 3, (7,), (0, 1, 2, 3), guard_rows=2),
}
each_layout = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)


def least_squares(layout, basis, received):
    subspace = PilotSubspace(layout, basis.functions(layout.samples))
    return subspace.synthesise(subspace.least_squares(subspace.project(received)))


def projector(columns):
    return columns @ np.linalg.pinv(columns)


@pytest.mark.parametrize("cycles", [0, 0.01, 0.5, 2, 24])
def test_the_root_gives_jakes_correlation(cycles):
    root = jakes_root(cycles, 200)
    expected = toeplitz(j0(2 * np.pi * cycles * np.arange(200) / 200))
    assert np.abs(root @ root.conj().T - expected).max() < 1e-11


def test_the_bases_span_what_they_are_named_for(dense):
    steps = np.arange(32)
    _, prolate = np.linalg.eigh(toeplitz(np.sinc(2 * (1 / 32) * steps)))
    spans = {
        "exponential": dense(OTFS).exponentials(4, 2),
        "slepian": prolate[:, -4:],  # a band of 4 / 2 bins
        "polynomial": np.vander(steps / 32, 4),
    }
    for kind, span in spans.items():
        functions = Basis(kind, 4, 2).functions(32)
        assert functions @ functions.conj().T == pytest.approx(projector(span), abs=1e-8)


@each_layout
@pytest.mark.parametrize("oversampling", [1, 2])
def test_least_squares_is_the_papers(layout, oversampling, dense):
    paper, received = dense(layout), white_noise(np.random.default_rng(0), (1, 32))
    phi = paper.exponentials(3, oversampling)
    psi = paper.psi(paper.pilots, phi)
    gamma = np.linalg.solve(psi.conj().T @ psi, psi.conj().T @ paper.coding.conj().T @ received[0])
    got = least_squares(layout, Basis("exponential", 3, oversampling), received)[0]
    assert got == pytest.approx(gamma.reshape(3, 3) @ phi.T, abs=1e-4)


@each_layout
def test_mmse_and_the_predicted_errors_equal_the_dense_formulas(layout, dense):
    paper, powers, noise_var = dense(layout), np.array([0.5, 0.3, 0.2]), np.array([0.01])
    jakes = toeplitz(j0(2 * np.pi * 0.4 * np.arange(32) / 32))
    prior, phi = np.kron(np.diag(powers), jakes), paper.exponentials(3, 2)
    z = paper.z(paper.pilots)
    covariance = z @ prior @ z.conj().T + noise_var * np.eye(32)
    for cell in np.eye(32)[layout.payload]:
        covariance += paper.z(cell) @ prior @ paper.z(cell).conj().T

    def nmse(weights):
        cross = np.trace(weights @ z @ prior).real
        return 1 + (np.trace(weights @ covariance @ weights.conj().T).real - 2 * cross) / 32

    subspace = PilotSubspace(layout, Basis("exponential", 3, 2).functions(32))
    expansion = np.kron(np.eye(3), phi)
    psi = z @ expansion
    spans = [orth(part) for part in np.split(psi, 1 if subspace.pilots_leak else 3, axis=1)]
    wanted = np.split(projector(expansion) @ prior @ z.conj().T, len(spans))
    mmse = np.vstack(
        [
            cross @ span @ np.linalg.solve(span.conj().T @ covariance @ span, span.conj().T)
            for cross, span in zip(wanted, spans, strict=True)
        ]
    )

    filters = DopplerFilters.of(subspace, np.array([0.4]), powers)
    received = white_noise(np.random.default_rng(0), (1, 32))
    found = filters.posterior(subspace.project(received), noise_var, np.ones(1)).coefficients[0]
    assert subspace.synthesise(found).ravel() == pytest.approx(mmse @ received[0], abs=1e-4)
    assert filters.nmse(noise_var).item() == pytest.approx(nmse(mmse), rel=1e-5)
    ls = expansion @ np.linalg.pinv(psi)
    assert filters.least_squares_nmse(noise_var).item() == pytest.approx(nmse(ls), rel=1e-5)


@pytest.mark.parametrize(("guard_rows", "free"), [(2, True), (1, False)])
def test_the_payload_moves_the_estimate_exactly_when_the_check_says_so(guard_rows, free):
    layout, basis = replace(OTFS, guard_rows=guard_rows), Basis("exponential", 3, 2)
    rng = np.random.default_rng(0)
    taps = np.repeat(white_noise(rng, (1, 3, 32)), 2, axis=0)
    first, second = least_squares(layout, basis, layout.observe(taps, np.zeros(2), rng))
    change = np.abs(first - second).max()
    assert change < 1e-6 if free else change > 0.1
    verdict = judge(layout, basis)
    assert (verdict.orthogonal, verdict.problem is None) == (free, free)
    assert verdict.smallest_guard.guard_rows == 2


@given(
    modulation=st.sampled_from(["otfs", "ofdm", "single-carrier"]),
    taps=st.integers(1, 3),
    rows=st.sets(st.integers(0, 7), min_size=1, max_size=2),
    columns=st.sampled_from([(0,), (1, 3), (0, 1, 2, 3, 4, 5)]),
    guard_rows=st.integers(0, 2),
    guard_columns=st.sampled_from([None, 0, 1, 2]),
    order=st.integers(1, 4),
    oversampling=st.sampled_from([1, 2]),
)
def test_the_verdict_is_that_of_the_dense_conditions(
    dense, modulation, taps, rows, columns, guard_rows, guard_columns, order, oversampling
):
    pilots = (tuple(sorted(rows)), columns, guard_rows, guard_columns)
    layout = BlockLayout(modulation, 8, 6, taps, *pilots)
    paper = dense(layout)
    phi = paper.exponentials(order, oversampling)
    psi = paper.psi(paper.pilots, phi)

    def orthogonal(layout):
        cells = np.eye(48)[layout.payload]
        return all(np.abs(psi.conj().T @ paper.psi(cell, phi)).max() < 1e-10 for cell in cells)

    verdict = judge(layout, Basis("exponential", order, oversampling))
    others = block_diag(*[np.ones((order, order))] * taps) == 0
    assert verdict.orthogonal == orthogonal(layout)
    assert verdict.pilots_leak == (np.abs(psi.conj().T @ psi)[others] > 1e-10).any()
    assert verdict.identifiable == (np.linalg.matrix_rank(psi, 1e-9) == order * taps)
    if guard := verdict.smallest_guard:
        wide = None if guard.guard_columns == "all" else guard.guard_columns
        assert orthogonal(replace(layout, guard_rows=guard.guard_rows, guard_columns=wide))
        if guard.guard_rows:
            narrower = replace(layout, guard_rows=guard.guard_rows - 1, guard_columns=None)
            assert not orthogonal(narrower)


@pytest.mark.parametrize(
    ("layout", "oversampling", "guard"),
    [
        # L - 1 delays; and Q - 1 Doppler bins, which is enough for whole bins only.
        (BlockLayout("otfs", 32, 16, 4, (9,), (0,), 0), 1, (3, 2)),
        (BlockLayout("otfs", 32, 16, 4, (9,), (0,), 0), 2, (3, "all")),
        (BlockLayout("ofdm", 16, 4, 4, (9,), (0, 1, 2, 3), 0), 1, (2, "all")),
        (BlockLayout("single-carrier", 16, 4, 4, (9,), (0, 1, 2, 3), 0), 2, (3, "all")),
    ],
)
def test_the_smallest_guards_are_the_textbook_ones(layout, oversampling, guard):
    found = judge(layout, Basis("exponential", 3, oversampling)).smallest_guard
    assert (found.guard_rows, found.guard_columns) == guard


def test_more_functions_than_pilot_samples_are_not_identifiable():
    problem = judge(OTFS, Basis("polynomial", 5)).problem
    assert "15 unknowns and the pilots determine 12" in problem
