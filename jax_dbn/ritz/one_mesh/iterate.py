"""One iterate: the best values on a mesh, with all that the solvers need to know about them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...results.status import Result, Status, check, first_failure
from ...runtime.floats import precision
from ...runtime.trees import record
from ...splines.basis import heights
from ...splines.mesh import sides
from ...splines.network import Spline, end_values, polyline
from ..energy.functional import Energy
from ..energy.sampling import Discretisation, Sampled
from .assembly import assemble, at_ends, condense, solve_condensed
from .reaction import solve_reaction


@record
class Candidate:
    """A spline, with no more than it takes to compare it with another.

    Attributes:
        energies: Each segment's part of J. The ends' terms are in the first and the last.
    """

    spline: Spline
    status: Status
    energies: Float[Array, " n"]

    @property
    def nodes(self) -> Array:
        return self.spline.nodes

    @property
    def energy(self) -> Array:
        return jnp.sum(self.energies)

    def excess_over(self, other: "Candidate") -> Array:
        """How much higher J is here, or infinity if this one failed."""
        # Differences per segment: the totals agree in all but their last digits.
        excess = jnp.where(other.status.ok, jnp.sum(self.energies - other.energies), -jnp.inf)
        return jnp.where(self.status.ok, excess, jnp.inf)


@record
class Iterate(Candidate):
    """A spline and all its per-segment integrals.

    Attributes:
        noise: The rounding error of J.
        residuals: The derivative of each segment's energy in its left and right value.
        matrix: The second derivatives of each segment's energy in its coefficients.
        diffusion: The integral of a.
        mass: The integral of r, the reaction's slope included.
        decreases: How far the next two modes would lower J. It estimates half the squared error.
        deviations: How far those modes would move the spline. It estimates the largest error.
    """

    noise: Float[Array, ""]
    residuals: Float[Array, "2 n"]
    matrix: Float[Array, "shapes shapes n"]
    diffusion: Float[Array, " n"]
    mass: Float[Array, " n"]
    decreases: Float[Array, " n"]
    deviations: Float[Array, " n"]

    @classmethod
    def blank(cls, nodes: Array, degree: int) -> "Iterate":
        """Zeros of the right shapes, marked as failed."""
        zeros = jnp.zeros_like(nodes[1:])
        return cls(
            spline=polyline(nodes, jnp.zeros_like(nodes), degree),
            status=check(True, Result.overflow),
            energies=zeros,
            noise=zeros[0],
            residuals=jnp.stack([zeros, zeros]),
            matrix=jnp.broadcast_to(zeros, (degree + 1, degree + 1, zeros.size)),
            diffusion=zeros,
            mass=zeros,
            decreases=zeros,
            deviations=zeros,
        )

    @property
    def candidate(self) -> Candidate:
        return Candidate(self.spline, self.status, self.energies)

    def flux(self, energy: Energy, missed: Array | None = None) -> Float[Array, "2"]:
        """a u' at both ends, from the residual: it converges twice as fast as the slope there.

        It is tested with a line across the whole domain, since rounding would swamp one short
        segment. An end that is held weakly or not at all states its flux itself. `missed` is
        what the residual lacks of a singular source.
        """
        rising = sides((self.nodes - self.nodes[0]) / energy.length)
        outward = [jnp.sum(self.residuals * (1 - rising)), jnp.sum(self.residuals * rising)]
        if missed is not None:
            outward = list(jnp.stack(outward) + missed)
        conductance = jnp.sum(self.diffusion) / energy.length / energy.length
        for side, (end, u) in enumerate(zip(energy.ends, end_values(self.spline), strict=True)):
            if not end.pinned:
                weak = jnp.abs(end.stiffness) <= conductance
                outward[side] = jnp.where(weak, end.load - end.stiffness * u, outward[side])
        return jnp.stack([0 - outward[0], outward[1]])


def energy_density(sampled: Sampled, u: Array, slope: Array) -> Float[Array, "q pieces"]:
    """The integrand of J, from u and u' at the points."""
    error = u - sampled.target
    density = (sampled.a * slope * slope + sampled.r * error * error) / 2 - sampled.f * u
    if sampled.energy.reaction is not None:
        density += sampled.energy.potential(sampled.rule.points, u)
    return density


def _inner_energies(sampled: Sampled, spline: Spline) -> Float[Array, " n"]:
    return sampled.rule.integrate(energy_density(sampled, *sampled.rule.evaluate(spline)))


def _end_energies(energy: Energy, spline: Spline) -> Float[Array, " n"]:
    first, last = end_values(spline)
    return at_ends(energy.left.energy(first), energy.right.energy(last), spline.segments)


def segment_energies(space: Discretisation, spline: Spline) -> Float[Array, " n"]:
    """Each segment's part of J, for any spline on the mesh."""
    return space.per_segment(_inner_energies, spline) + _end_energies(space.energy, spline)


def _integrals(sampled: Sampled, spline: Spline) -> dict[str, Array]:
    """The per-segment fields of an `Iterate`, and the `sizes` of the terms in its energies."""
    energy = sampled.energy
    rule = sampled.rule
    degree = sampled.degree
    u, slope = rule.evaluate(spline)
    error = u - sampled.target
    r = sampled.r
    source = r * error - sampled.f
    size = sampled.a * slope * slope + jnp.abs(sampled.f * u)
    size += jnp.abs(r * error) * (jnp.abs(error) + jnp.abs(u))
    if energy.reaction is not None:
        rate, rate_slope = energy.react(rule.points, u)
        source = source + rate
        size = size + jnp.abs(rate * u)
        r = r + rate_slope

    # The two hats, and the two modes that the spline lacks.
    tested = np.array([0, 1, degree + 1, degree + 2])
    widths = rule.widths[None]
    shapes, slopes = (rule.shapes(degree + 2, order, tested) for order in (0, 1))
    residuals = rule.moments(source, shapes)
    curvatures = rule.moments(jnp.abs(r), shapes[2:] ** 2)
    if energy.target is None:
        residuals += rule.moments(sampled.a * slope, slopes) / widths
        curvatures += rule.moments(sampled.a, slopes[2:] ** 2) / widths / widths
    amplitudes = residuals[2:] / jnp.where(curvatures > 0, curvatures, 1)
    peaks = jnp.asarray(heights(degree + 2)[-2:, None], u.dtype)
    return {
        "energies": _inner_energies(sampled, spline),
        "sizes": rule.integrate(size + precision(u) * jnp.abs(r) * u * u),
        "residuals": residuals[:2],
        "matrix": assemble(sampled, r, sampled.f).matrix,
        "diffusion": rule.integrate(sampled.a),
        "mass": rule.integrate(r),
        "decreases": jnp.sum(amplitudes * residuals[2:], axis=0) / 2,
        "deviations": jnp.sum(jnp.abs(amplitudes) * peaks, axis=0),
    }


def _of_constants(energy: Energy, spline: Spline) -> dict[str, Array]:
    """Integrals that need no quadrature. A large mesh then need not store them."""
    if energy.samples is not None:
        return {}
    fields: dict[str, Any] = {"diffusion": energy.a}
    if energy.reaction is None:
        fields["mass"] = energy.r
    return {name: v * spline.widths for name, v in fields.items() if not callable(v)}


def assess(space: Discretisation, spline: Spline, status: Status) -> Iterate:
    """Integrate what the solvers need to know about a spline on the mesh."""
    fields = space.per_segment(_integrals, spline)
    fields |= _of_constants(space.energy, spline)
    ends = _end_energies(space.energy, spline)
    fields["energies"] += ends
    noise = 2 * precision(ends) * jnp.sum(fields.pop("sizes") + jnp.abs(ends))
    status = first_failure(status, check(~jnp.isfinite(noise), Result.overflow))
    return Iterate(spline=spline, status=status, noise=noise, **fields)


def best_values(space: Discretisation, guess: Spline | None) -> tuple[Spline, Status]:
    """The spline of least energy on the mesh. Only a non-linear reaction needs the guess."""
    energy = space.energy
    if energy.reaction is not None:
        return solve_reaction(space.whole, guess)
    system = space.per_segment(lambda sampled, _: condense(assemble(sampled, sampled.r, sampled.f)))
    spline, definite = solve_condensed(system, space.nodes, energy.left, energy.right)
    return spline, first_failure(
        check(~jnp.isfinite(jnp.sum(system.conductances)), Result.overflow),
        check(~definite, Result.no_minimum),
    )


def solve_on(space: Discretisation, guess: Spline | None = None) -> Iterate:
    """The Ritz solution on a mesh."""
    return assess(space, *best_values(space, guess))
