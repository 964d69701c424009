"""Fit simulated confounded data, and compare the discoveries with the truth."""

import confoundreg as cr

sim = cr.datasets.make_confounded(n=600, p=800, n_signals=30, rng=0)
res = cr.ConfoundedOLS.from_formula("y ~ .", sim.data).fit_inference()
print(res.summary(top=15))

found = res.multipletests(alpha=0.1).discoveries
true = (sim.params[found] != 0).sum()
print(f"\nFound {true} of the 30 true signals, with {len(found) - true} false discoveries.")
