"""One iterate: the best values on a mesh, with all that the solvers need to know about them."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..basis import heights
from ..control import precision
from ..network import Spline, polyline
from ..problems.energy import Energy
from ..results import Result, Status, check, first_failure
from .assembly import Sampled, assemble, discretise, solve_blocks
from .reaction import solve_reaction


class Iterate(eqx.Module):
    """A spline and its per-segment integrals.

    Attributes:
        energies: Each segment's part of J. The ends' terms are in the first and the last.
        noise: The rounding error of J.
        residuals: The derivative of each segment's energy in its left and right value.
        matrix: The second derivatives of each segment's energy in its coefficients.
        diffusion: The integral of a.
        mass: The integral of r, the reaction's slope included.
        gains: What J would gain from the next two modes. It estimates half the squared error.
        deviations: How far those modes would move the spline. It estimates the largest error.
    """

    spline: Spline
    status: Status
    energies: Float[Array, " n"]
    noise: Float[Array, ""]
    residuals: Float[Array, "2 n"]
    matrix: Float[Array, "shapes shapes n"]
    diffusion: Float[Array, " n"]
    mass: Float[Array, " n"]
    gains: Float[Array, " n"]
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
            gains=zeros,
            deviations=zeros,
        )

    @property
    def nodes(self) -> Array:
        return self.spline.nodes

    @property
    def energy(self) -> Array:
        return jnp.sum(self.energies)

    @property
    def flux(self) -> Float[Array, "2"]:
        """a u' at both ends, from the residual: it converges twice as fast as the slope there.

        Tested with a line across the whole domain, since rounding would swamp one short segment.
        """
        rising = (self.nodes - self.nodes[0]) / (self.nodes[-1] - self.nodes[0])
        rising = jnp.stack([rising[:-1], rising[1:]])
        return jnp.stack(
            [-jnp.sum(self.residuals * (1 - rising)), jnp.sum(self.residuals * rising)]
        )

    def excess_over(self, other: "Iterate") -> Array:
        """How much higher J is here, or infinity if this iterate failed."""
        # Differences per segment: the totals agree in all but their last digits.
        excess = jnp.where(other.status.ok, jnp.sum(self.energies - other.energies), -jnp.inf)
        return jnp.where(self.status.ok, excess, jnp.inf)


def segment_energies(sampled: Sampled, spline: Spline) -> Float[Array, " n"]:
    """Each segment's part of J, for any spline on the sampled mesh."""
    energy, rule = sampled.energy, sampled.rule
    u, slope = rule.evaluate(spline)
    density = (
        sampled.a * slope * slope + sampled.r * (u - sampled.target) * (u - sampled.target)
    ) / 2 - sampled.f * u
    if energy.reaction is not None:
        density += energy.potential(rule.points, u)
    index = jnp.arange(spline.segments)
    ends = jnp.where(index == 0, energy.left.energy(spline.values[0]), 0)
    ends += jnp.where(index == spline.segments - 1, energy.right.energy(spline.values[-1]), 0)
    return rule.integrate(density) + ends


def assess(sampled: Sampled, spline: Spline, status: Status) -> Iterate:
    """Integrate what the solvers need to know about a spline on the sampled mesh."""
    energy, rule, degree = sampled.energy, sampled.rule, sampled.degree
    u, slope = rule.evaluate(spline)
    error, r = u - sampled.target, sampled.r
    source = r * error - sampled.f
    size = (
        sampled.a * slope * slope
        + jnp.abs(r * error) * (jnp.abs(error) + jnp.abs(u))
        + jnp.abs(sampled.f * u)
    )
    if energy.reaction is not None:
        rate, rate_slope = energy.react(rule.points, u)
        source, size, r = source + rate, size + jnp.abs(rate * u), r + rate_slope
    eps, widths = precision(u), rule.widths[None]

    shapes, slopes = rule.shapes(degree + 2), rule.shapes(degree + 2, 1)

    def residuals(rows: slice) -> Array:
        reactive = rule.moments(source, shapes[rows])
        return (
            reactive
            if energy.target is not None
            else reactive + rule.moments(sampled.a * slope, slopes[rows]) / widths
        )

    next_modes = slice(degree + 1, None)
    curvatures = rule.moments(jnp.abs(r), shapes[next_modes] ** 2)
    if energy.target is None:
        curvatures += rule.moments(sampled.a, slopes[next_modes] ** 2) / widths / widths
    mode_residuals = residuals(next_modes)
    amplitudes = mode_residuals / jnp.where(curvatures > 0, curvatures, 1)

    energies = segment_energies(sampled, spline)
    noise = eps * (
        jnp.sum(rule.weights * (size + eps * jnp.abs(r) * u * u)) + jnp.sum(jnp.abs(energies))
    )
    return Iterate(
        spline=spline,
        status=first_failure(status, check(~jnp.isfinite(noise), Result.overflow)),
        energies=energies,
        noise=noise,
        residuals=residuals(slice(2)),
        matrix=assemble(sampled, r, sampled.f).matrix,
        diffusion=rule.integrate(sampled.a),
        mass=rule.integrate(r),
        gains=jnp.sum(amplitudes * mode_residuals, axis=0) / 2,
        deviations=jnp.sum(
            jnp.abs(amplitudes) * jnp.asarray(heights(degree + 2)[next_modes, None], u.dtype),
            axis=0,
        ),
    )


def best_values(sampled: Sampled, guess: Spline | None) -> tuple[Spline, Status]:
    """The spline of least energy on the sampled mesh. Only a non-linear reaction needs the guess."""
    energy = sampled.energy
    if energy.reaction is not None:
        return solve_reaction(sampled, guess)
    blocks = assemble(sampled, sampled.r, sampled.f)
    spline, definite = solve_blocks(blocks, sampled.rule.nodes, energy.left, energy.right)
    return spline, first_failure(
        check(~jnp.isfinite(jnp.sum(blocks.matrix)), Result.overflow),
        check(~definite, Result.no_minimum),
    )


def solve_on(
    energy: Energy, nodes: Array, edges: Array | None, degree: int, guess: Spline | None = None
) -> Iterate:
    """The Ritz solution on the given nodes. `edges` are the background's, as for `quadrature`."""
    sampled = discretise(energy, nodes, edges, degree)
    return assess(sampled, *best_values(sampled, guess))
