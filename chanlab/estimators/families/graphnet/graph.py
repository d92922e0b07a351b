"""Algorithm 1 of the paper: each resource element is a node, joined to its nearest pilots."""

import warnings
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from chanlab.radio.layout import PilotLayout

# Nodes are shifted by this (symbols, subcarriers), so that of two pilots at the same distance
# the earlier one always wins, whatever the search tree does with ties.
_TIE_BREAK = (-1e-4, -3.14159e-6)


@dataclass(frozen=True)
class Graph:
    """The graph of the antennas that share one pilot pattern. Nodes count subcarriers fastest."""

    antennas: list[int]
    pilots: Tensor  # the node of each pilot, [pilot]
    neighbours: Tensor  # indices into `pilots`, [node, neighbour]
    # The same as a sparse matrix whose rows add up to 1, [node, pilot], if the device has those.
    adjacency: Tensor | None


@lru_cache(maxsize=16)
def pilot_graphs(layout: PilotLayout, neighbours: int, device: torch.device) -> list[Graph]:
    """One graph for each pilot pattern, in which a node has edges from so many nearest pilots."""
    by_pattern: dict[tuple[int, ...], list[int]] = {}
    for antenna, pattern in enumerate(layout.pilot_subcarriers):
        by_pattern.setdefault(pattern, []).append(antenna)
    nodes = np.indices((layout.symbols, layout.subcarriers)).reshape(2, -1).T
    graphs = []
    for pattern, antennas in by_pattern.items():
        symbol_starts = np.array(layout.pilot_symbols) * layout.subcarriers
        pilots = np.add.outer(symbol_starts, pattern).ravel()
        ranks = range(1, min(neighbours, len(pilots)) + 1)
        _, nearest = KDTree(nodes[pilots]).query(nodes + _TIE_BREAK, k=list(ranks))
        edges = torch.tensor(np.sort(nearest, axis=1), device=device)
        adjacency = None
        if device.type in ("cpu", "cuda"):
            adjacency = _mean_matrix(edges, len(pilots))
        graphs.append(Graph(antennas, torch.tensor(pilots, device=device), edges, adjacency))
    return graphs


def _mean_matrix(edges: Tensor, pilots: int) -> Tensor:
    """From each node's pilots, [node, neighbour], the sparse matrix that takes their mean."""
    nodes, count = edges.shape
    starts = torch.arange(nodes + 1, device=edges.device) * count
    weights = torch.full((edges.numel(),), 1 / count, device=edges.device)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts.int(), edges.flatten().int(), weights, (nodes, pilots), check_invariants=True
        )
