"""Flows that differ in amount alone are added up."""

import numpy as np

from xvajax.pricers._flows import net
from xvajax.products._flows import FLOW


def test_flows_are_netted_only_if_every_term_is_the_same():
    generator, flows = np.random.default_rng(0), np.zeros(5000, FLOW)
    flows["amount"], terms = generator.standard_normal(len(flows)), sorted(set(FLOW.names) - {"amount", "period"})
    # Dates that are so far apart make more combinations than a whole number can count.
    pairs = {"O": ["", "EUR"], "M": ["1970-01-01", "2150-12-31"], "i": [3, 90_000], "f": [0.0, -1.0], "b": [0, 1]}
    for name in (*terms, "period"):
        flows[name] = np.array(pairs[FLOW[name].kind], FLOW[name])[generator.binomial(1, 0.1, len(flows))]
    keys, sums = flows[terms].tolist(), {}
    for key, amount in zip(keys, flows["amount"], strict=True):
        sums[key] = sums.get(key, 0.0) + amount
    netted, group = net(flows)
    assert list(zip(netted[terms].tolist(), netted["amount"], strict=True)) == list(sums.items())
    assert netted[terms][group].tolist() == keys
