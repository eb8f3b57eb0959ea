"""Stochastic Dual Dynamic Programming. Begin with `iteration.py`.

The cost of stage t and all after it, at an incoming state x and in opening j, is

    Q_t(x, j) = min { c·u + discount · θ : (x', u) is feasible for x in opening j, and θ ≥ V_{t+1}(x') }

where V_t(x) is the risk measure of Q_t(x, ·) over the openings. V_t is convex, so the highest of some cuts bounds it
from below. An iteration follows the policy of those cuts forward along sampled paths, and then goes backward and adds
a cut at each state that was reached. The cut on V_1 at the initial state is the lower bound.

| Module | Holds |
| --- | --- |
| `iteration` | `init` and `step` |
| `state` | What a run is given, and what an iteration changes |
| `plan` | What an iteration draws before its passes. `schedule` says how many paths, and `sampling` which openings |
| `forward`, `backward` | The two passes. `subproblem` builds their LPs, and `round_trip` compiles both as one loop |
| `trial_points` | Where the cuts are made. `stabilisation` steadies those points, and `artificial_bound` holds them |
| `fidelity` | Whether the stages are exact or relaxed |
| `selection` | Which cuts are kept |
| `options`, `result`, `history`, `budget` | `Method`, `Training`, the record of a run, and its limits |

A *parent* is a place that has a cost-to-go. Parent 0 is the root, before the first stage, and parent t + 1 is the end
of stage t. On a lattice a parent has several nodes. A *step* is one visit to a stage: a pass round a cycle makes
several. *Endogenous* states are decided in the LP, and *exogenous* ones, such as past inflows, follow from the
openings alone. Under worst-case expectation an adversary *moves* some right-hand sides, the *levers*.
"""
