"""The suite's problems, in groups that can be run alone.

A group maps names to builders. `build(dtype, shrink)` makes a `Problem`, with its sizes divided by `shrink`.
"""

from problems import batches, cross_validation, cutest, dense, graph, headline, higgs, operators

GROUPS = {
    "cutest": cutest.PROBLEMS,
    "operators": operators.PROBLEMS,
    "headline": headline.PROBLEMS,
    "higgs": higgs.PROBLEMS,
    "graph": graph.PROBLEMS,
    "dense": dense.PROBLEMS,
    "batches": batches.PROBLEMS | cross_validation.PROBLEMS,
}
