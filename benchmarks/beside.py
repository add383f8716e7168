"""Time the manual's solves with this checkout and with an earlier commit, in turns.

    ./run python benchmarks/beside.py 5b4ea58 [WORD ...]

Words choose the cases whose names hold them. Each side runs in a process of its own, on one core.
"""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

ROOT = Path(__file__).resolve().parents[1]


def problems():
    """By name, a function that makes each problem, and then any options of its solve."""
    import ufl

    import cases
    import demo_plume
    import fenics_robust_ocp as rocp
    import solids
    from constraints import hard_features, limits, tight_limits, with_features

    def featured(make, features, kind):
        problem = make()
        return with_features(problem, features(problem, rocp.solve(problem, rtol=1e-3))[kind])

    def limited(make, features):
        kinds = features(small := cases.lognormal(8, 1.0, 8), rocp.solve(small))
        return {kind: partial(featured, make, features, kind) for kind in kinds}

    found, usual = {}, partial(cases.lognormal, 2000, 1.0)
    for beta in (1e-2, 1e-4, 1e-6):
        for name, target in cases.TARGETS.items():
            make = partial(usual, beta=beta, target=target)
            found[f"CVaR, {name}, {beta:g}"] = partial(make, risk=rocp.CVaR(0.95))
            bound = {1e-2: 1.0, 1e-4: 8.0, 1e-6: 12.0}[beta] / (1 + (name == "box"))
            found[f"bounds, {name}, {beta:g}"] = partial(make, bounds=(-bound, bound))
    for beta in (1e-2, 1e-6):
        found[f"lognormal, {beta:g}"] = partial(cases.lognormal, 10_000, beta=beta)
    for beta in (1e-4, 1e-6):
        found[f"semilinear, {beta:g}"] = partial(cases.semilinear, 1000, beta=beta)
        sinh = {"reaction": lambda y: 20 * ufl.sinh(y), "gamma": 0.0, "beta": beta}
        found[f"semilinear sinh, {beta:g}"] = partial(cases.unstructured, 1000, **sinh)
    for beta in (1e-2, 1e-4, 1e-6, 1e-8):
        found[f"outer steps, {beta:g}"] = partial(cases.semilinear, 100, beta=beta)
    for group, make, features in [
        ("constraint", partial(usual, beta=1e-4), limits),
        ("tight", partial(usual, beta=1e-4), tight_limits),
        ("disc", partial(cases.unstructured, 2000, beta=1e-4), tight_limits),
        ("hard", partial(cases.lognormal, 500, 5.0, beta=1e-8), hard_features),
    ]:
        found |= {f"{group}, {kind}": own for kind, own in limited(make, features).items()}
    found |= {
        "peers": partial(cases.bounded, 3, gamma=0.0, source=0.0),
        "fine mesh": partial(cases.lognormal, 64, cells=256),
        "plume": partial(demo_plume.build_problem, samples=2000),
        "exp(g)": partial(cases.exponential, 4000, beta=1e-6),
        "heat": partial(cases.heat, 512, beta=1e-6),
        "cube": partial(solids.cube, 40),
    }
    few = partial(cases.lognormal, 64, 1.0, beta=1e-4)
    return {name: (make, {}) for name, make in found.items()} | {
        "capped exp(g)": (found["exp(g)"], {"max_memory": "40M"}),
        "capped semilinear": (partial(cases.semilinear, 10_000, beta=1e-4), {"max_memory": "500M"}),
        "sampling_rtol, mean": (few, {"sampling_rtol": 0.04}),
        "sampling_rtol, CVaR": (partial(few, risk=rocp.CVaR(0.9)), {"sampling_rtol": 0.25}),
    }


def serve():
    """List the cases, and then solve each one that standard input names."""
    import fenics_robust_ocp as rocp
    from cases import timed

    known, latest = problems(), (None, None)
    print(json.dumps(list(known)), flush=True)
    for name in map(str.strip, sys.stdin):
        make, options = known[name]
        if latest[0] != name:
            latest = name, make()
        seconds, solution = timed(rocp.solve, latest[1], threads=1, **options)
        print(json.dumps([seconds, solution.iterations, solution.pde_solves]), flush=True)
        del solution


def compare(commit, words):
    """Print a table. A time is the least of two turns, or of more if they are short."""
    with tempfile.TemporaryDirectory() as folder:
        archive = ["git", "-C", ROOT, "archive", commit, "fenics_robust_ocp"]
        subprocess.run(["tar", "-xC", folder], input=subprocess.check_output(archive), check=True)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        paths = (f"{own}:{os.environ.get('PYTHONPATH', '')}" for own in (folder, ROOT))
        sides = [
            subprocess.Popen(
                [sys.executable, __file__], env=os.environ | {"PYTHONPATH": p}, **pipes
            )
            for p in paths
        ]

        def ask(side, name):
            print(name, file=side.stdin, flush=True)
            return json.loads(side.stdout.readline())

        names = [json.loads(side.stdout.readline()) for side in sides][-1]
        print(f"| Case | Seconds at {commit} | Time | PDE solves | Steps then, and now |")
        print("|---" * 5 + "|")
        for name in (own for own in names if not words or any(word in own for word in words)):
            turns = []
            while len(turns) < 2 or (len(turns) < 6 and turns[-1][0][0] * len(turns) < 3):
                turns.append([ask(side, name) for side in sides])
            then, now = map(min, zip(*turns))
            ratios = f"{now[0] / then[0]:.2f} | {now[2] / then[2]:.2f}"
            print(f"| {name} | {then[0]:.3g} | {ratios} | {then[1]}, {now[1]} |", flush=True)
        for side in sides:
            side.communicate()


if __name__ == "__main__":
    compare(sys.argv[1], sys.argv[2:]) if sys.argv[1:] else serve()
