"""The guarantee, on targets made by damaging a known log-concave law, which bounds OPT."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy import stats

from lcjax.distributions import DiscreteLogConcave, LogConcave, PiecewiseLinear
from lcjax.steps.projection import project
from lcjax.steps.projection.lattice import Lattice
from lcjax.steps.projection.nodes import place_cells, shortest_half

pytestmark = [pytest.mark.slow, pytest.mark.optimised]
EPS = 0.05
PIECES = 100  # every target is padded to this, so that each domain compiles once
LEVELS = np.r_[1e-6, 1e-4, 3e-3, np.linspace(0.02, 0.98, 22), 0.997, 0.9999, 1 - 1e-6]


def point(k):
    return stats.randint(k, k + 1)


@dataclasses.dataclass
class Target:
    """`truth` with `noise` mixed in as (share, law) pairs, and the stretch `notch` cut out."""

    truth: object
    noise: tuple = ()
    notch: tuple = ()

    @property
    def discrete(self):
        return hasattr(self.truth, "pmf")

    @functools.cached_property
    def g(self):
        parts = [(1 - sum(share for share, _ in self.noise), self.truth), *self.noise]
        edges = np.concatenate([law.ppf(LEVELS) for _, law in parts] + [self.notch])
        edges = np.r_[edges, [law.ppf(LEVELS[-1]) + 1 for _, law in parts if self.discrete]]
        edges = np.unique(edges.astype(np.float32)).astype(float)
        masses = sum(share * np.diff(law.cdf(edges - self.discrete)) for share, law in parts)
        if self.notch:
            masses[(edges[:-1] >= self.notch[0]) & (edges[:-1] < self.notch[1])] = 0
        inset = 0 if self.discrete else 1e-3 * np.diff(edges)
        first, last = (
            sum(share * density(law, x) for share, law in parts)
            for x in (edges[:-1] + inset, edges[1:] - inset - self.discrete)
        )
        tilts = (last - first) / (last + first + 1e-300)
        pad = (0, PIECES - len(masses))
        tables = np.pad(edges, pad, "edge"), np.pad(masses / masses.sum(), pad), np.pad(tilts, pad)
        return PiecewiseLinear(np.zeros(()), np.ones(()), *tables, self.discrete)

    def distance_to(self, other, breaks=()):
        """Total variation from `g` to a density of mass 1, by direct sums or the midpoint rule."""
        g = self.g
        if self.discrete:
            held = np.flatnonzero(g.masses)
            x = np.concatenate([np.arange(*g.edges[p : p + 2]) for p in held])
            weights, middle = 1, x + 0.5
        else:
            cuts = np.unique(np.r_[g.edges, np.clip(breaks, g.edges[0], g.edges[-1])])
            fine = np.linspace(cuts[:-1], cuts[1:], 401, axis=1)
            weights = np.diff(fine).ravel()
            x = middle = fine[:, :-1].ravel() + weights / 2
        piece = np.searchsorted(g.edges, middle, side="right") - 1
        width = np.diff(g.edges)[piece]
        lean = g.tilts[piece] * (2 * (middle - g.edges[piece]) / width - 1)
        return np.sum(weights * np.maximum(g.masses[piece] / width * (1 + lean) - other(x), 0))

    @property
    def opt_bound(self):
        return self.distance_to(functools.partial(density, self.truth))


def density(law, x):
    return law.pmf(x) if hasattr(law, "pmf") else law.pdf(x)


def log_linear(dist):
    """The density that the fields describe, in NumPy, and its distinct knots and log heights."""
    knots = float(dist.loc) + float(dist.scale) * np.asarray(dist.offsets, float)
    knots, distinct = np.unique(knots, return_index=True)
    logs = np.asarray(dist.log_heights, float)[distinct] - np.log(float(dist.scale))
    return lambda x: np.exp(np.interp(x, knots, logs, -np.inf, -np.inf)), knots, logs


def check_projection(target, dist, distance, eps):
    h, knots, logs = log_linear(dist)
    assert np.isinf(dist.left_rate) and np.isinf(dist.right_rate)
    slopes = np.diff(logs) / np.diff(knots)
    assert np.all(np.diff(slopes) <= 1e-5 * np.abs(slopes[1:]))
    if target.discrete:
        assert np.all(knots % 1 == 0)
        mass = h(np.arange(knots[0], knots[-1] + 1)).sum()
    else:
        x = np.linspace(knots[0], knots[-1], 200_001)
        mass = np.trapezoid(h(x), x)
    assert mass == pytest.approx(1, abs=1e-5)
    assert distance == pytest.approx(target.distance_to(h, knots), abs=2e-5)
    assert distance <= target.opt_bound + eps


normal, uniform = stats.norm(), stats.uniform()
TARGETS = {
    "normal": Target(normal),
    "exponential": Target(stats.expon()),
    "tiny and far from zero": Target(stats.laplace(1e-3, 1e-6)),
    "island": Target(normal, [(0.1, stats.norm(4, 0.2))]),
    "islands by an edge": Target(stats.expon(), [(0.06, stats.uniform(-2, 1))]),
    "needle": Target(stats.gamma(2), [(0.1, stats.norm(3, 1e-4))]),
    "notch": Target(normal, notch=(0.25, 0.5)),
    "wide notch, which L1 would not bridge": Target(uniform, notch=(0.3125, 0.6875)),
    "gap and island": Target(uniform, [(0.21, stats.norm(-0.69, 0.115))], (0.171875, 0.40625)),
    "far island past the quartile": Target(normal, [(0.4, stats.norm(1e4, 1))]),
    "far islands past both": Target(normal, [(0.26, stats.norm(-1e3)), (0.26, stats.norm(1e3))]),
    "needle that shrinks the IQR": Target(normal, [(0.45, stats.norm(0, 1e-4))]),
    "point mass": Target(point(7)),
    "poisson": Target(stats.poisson(4)),
    "steep geometric": Target(stats.geom(0.9)),
    "gentle geometric": Target(stats.geom(0.036)),
    "wide negative binomial": Target(stats.nbinom(3, 1e-4)),
    "zero inflated": Target(stats.poisson(12), [(0.1, point(0))]),
    "needle on the integers": Target(stats.nbinom(5, 0.01), [(0.1, point(600))]),
    "missing integer": Target(stats.binom(40, 0.5), notch=(21, 22)),
    "wide notch on the integers": Target(stats.randint(0, 1600), notch=(500, 1100)),
    "gap on which L1 ties": Target(stats.randint(0, 4), [(0.1, point(6))], notch=(1, 2)),
    "sentinel past the quartile": Target(stats.poisson(3), [(0.4, point(99_999))]),
    "atom that shrinks the IQR": Target(stats.randint(0, 5000), [(0.45, point(2500))]),
}


@pytest.mark.parametrize("target", TARGETS.values(), ids=TARGETS)
def test_is_within_eps_of_the_best_and_reports_the_true_distance(target):
    dist, distance = project(target.g, eps=EPS)
    assert isinstance(dist, DiscreteLogConcave if target.discrete else LogConcave)
    check_projection(target, dist, distance, EPS)


@pytest.mark.parametrize("name", ["island", "zero inflated"])
def test_follows_the_frame_of_the_target(name):
    g = TARGETS[name].g
    scale = 1.0 if g.discrete else 3.0
    moved = dataclasses.replace(g, loc=np.array(1000.0), scale=np.array(scale))
    (dist, distance), (moved_dist, moved_distance) = project(g, eps=EPS), project(moved, eps=EPS)
    np.testing.assert_allclose(moved_dist.knots, 1000 + scale * dist.knots, rtol=1e-6)
    assert moved_distance == distance


@pytest.mark.parametrize("name", ["normal", "poisson"])
@pytest.mark.parametrize("field", ["loc", "edges", "masses", "tilts"])
def test_nan_gives_nan(name, field):
    g = TARGETS[name].g
    result = project(dataclasses.replace(g, **{field: getattr(g, field) * np.nan}), eps=EPS)
    assert all(np.isnan(leaf).all() for leaf in jax.tree.leaves(result))


def test_a_hopeless_target_still_gets_a_distribution():
    edges = (np.arange(PIECES // 2 + 1)[:, None] + [0, 2.0**-16]).ravel()[:-1]
    masses = np.tile([2 / PIECES, 0], PIECES // 2)
    comb = PiecewiseLinear(np.zeros(()), np.ones(()), edges, masses, np.zeros(PIECES))
    dist, distance = project(comb, eps=EPS)
    assert all(not np.isnan(leaf).any() for leaf in jax.tree.leaves(dist))
    assert dist.cdf(np.inf) == 1 and 0.9 < distance <= 1


def random_law(rng, discrete):
    """Log-concave: smooth, with a kink or with hard edges, and on the integers of any width."""
    width, shape = 10 ** rng.uniform(-0.5, 2.7), rng.uniform(1, 4)
    if discrete:
        laws = [stats.poisson(width**2 / 4), stats.randint(0, int(3 * width) + 1)]
        laws += [stats.geom(1 / (1 + width)), stats.nbinom(shape, 1 / (1 + width / 2))]
        laws += [stats.dlaplace(1 / width)]
    else:
        laws = [normal, uniform, stats.expon(), stats.gamma(shape), stats.beta(shape, 1)]
        laws += [stats.laplace_asymmetric(shape)]
    return laws[rng.integers(len(laws))]


def random_target(rng, discrete=False):
    """With up to half of the mass in needles, islands or shelves, and perhaps a gap."""
    truth, noise = random_law(rng, discrete), []
    for share in rng.dirichlet(np.ones(rng.integers(1, 3))) * rng.uniform(0, 0.5):
        start = truth.median() + 3 * truth.std() * rng.standard_cauchy()
        width = truth.std() * 10 ** rng.uniform(-2.5, 1.3)
        shelf = stats.randint(int(start), int(start) + int(width) + 1)
        laws = [shelf] if discrete else [stats.uniform(start, width), stats.norm(start, width)]
        noise.append((share, laws[rng.integers(len(laws))]))
    notch = tuple(np.float32(truth.ppf(rng.uniform(0.1, 0.6) + np.r_[0, rng.uniform(0, 0.3)])))
    return Target(truth, noise, notch if rng.random() < 0.4 else ())


def in_a_batch(targets):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(target.g for target in targets))


@pytest.mark.parametrize("discrete", [False, True])
def test_random_targets_are_within_eps_of_the_best(discrete):
    rng = np.random.default_rng(1)
    targets = [random_target(rng, discrete) for _ in range(128)]
    dists, distances = jax.device_get(project(in_a_batch(targets), eps=EPS))
    for number, target in enumerate(targets):
        check_projection(target, dists[number], distances[number], EPS)


@pytest.mark.parametrize("eps", [EPS, 0.015])
@pytest.mark.parametrize("discrete", [False, True])
def test_log_concave_targets_are_within_half_of_eps(discrete, eps):
    rng = np.random.default_rng(2)
    laws = [random_law(rng, discrete) for _ in range(32)]
    members = [
        PiecewiseLinear.from_cdf(
            law.cdf, *law.ppf([1e-7, 1 - 1e-7]), pieces=PIECES, discrete=discrete
        )
        for law in laws
    ]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
    assert project(batch, eps=eps)[1].max() < eps / 2


def test_the_unit_and_the_nodes_suit_the_law_behind_a_target():
    """Lemmas 1 to 3 of docs/internals/guarantee.md, with the constants that they have here."""
    rng, lattice = np.random.default_rng(3), Lattice(0.02)
    targets = [random_target(rng) for _ in range(200)]
    targets = [target for target in targets if target.opt_bound < 0.1]
    place = jax.jit(jax.vmap(lambda g: (place_cells(g, lattice).nodes, shortest_half(g))))
    assert len(targets) > 15
    for target, nodes, unit in zip(
        targets, *jax.device_get(place(in_a_batch(targets))), strict=True
    ):
        law = target.truth
        x = law.ppf((np.arange(10_000) + 0.5) / 10_000)
        assert 0.4 <= law.pdf(x).max() * unit <= 0.96
        nodes = np.unique(nodes[law.pdf(nodes) > 0])
        chords = np.interp(x, nodes, law.logpdf(nodes), -np.inf, -np.inf)
        assert np.mean(-np.expm1(chords - law.logpdf(x))) < target.opt_bound + lattice.eps


def test_random_targets_in_a_batch_inside_jit_vmap_and_shard_map():
    rng, eps = np.random.default_rng(0), 0.1
    targets = [random_target(rng) for _ in range(24)]
    members = [target.g for target in targets]
    members[5] = jax.tree.map(lambda leaf: leaf * np.nan, members[5])
    batch = jax.tree.map(lambda *x: np.reshape(x, (4, 3, 2, *x[0].shape)), *members)
    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], ("batch",)), jax.P("batch")
    mapped = jax.vmap(functools.partial(project, eps=eps))

    dists, distances = jax.jit(jax.shard_map(mapped, mesh=mesh, in_specs=spec, out_specs=spec))(
        batch
    )

    dists, distances = jax.device_get((dists, distances))
    assert dists.batch_shape == distances.shape == (4, 3, 2)
    for number, index in enumerate(np.ndindex(distances.shape)):
        if number == 5:
            assert np.isnan(distances[index])
        else:
            check_projection(targets[number], dists[index], distances[index], eps)


def test_rejects_other_targets_and_a_traced_eps():
    with pytest.raises(TypeError, match="needs a PiecewiseLinear, not ndarray"):
        project(np.ones(5), eps=0.1)
    with pytest.raises(TypeError, match="must be static"):
        jax.jit(lambda eps: project(TARGETS["normal"].g, eps=eps))(0.1)
    with pytest.raises(ValueError, match="smallest eps"):
        project(TARGETS["normal"].g, eps=1e-3)
