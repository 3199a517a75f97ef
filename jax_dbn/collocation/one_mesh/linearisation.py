"""The Jacobian of the collocation equations, factored in O(n).

(Ascher, Mattheij and Russell, 1995, chapters 5 and 7.) Let z_i be the change in the variables at
node i. The constants count as components with p' = 0. `condensation` gives the change in the
coefficients α of segment i as

    δα_i = particular_i + z_i homogeneous_i.

The first α is the rise, so z_(i+1) = Γ_i z_i + r_i, where Γ_i is the transfer matrix. With the
linearised boundary conditions, that is an almost block diagonal system for the z.

Inside, every number is in units of its variable's scale.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ...matrices import almost_block_diagonal
from ...matrices.almost_block_diagonal import AlmostBlockDiagonal
from ...matrices.blocks import product
from ...runtime.arrays import AnyArray, Flag, Scalar, largest, summed, table
from ...runtime.blockwise import Block, blockwise
from ...runtime.floats import divisor
from ...runtime.pointwise import known_pattern
from ...runtime.trees import record
from .condensation import Condensation, Ordering, ordering_for
from .equations import CollocationEquations, Residual
from .scaling import Coupling
from .scheme import Scheme
from .unknowns import Unknowns, is_nodal_value

_identity = cache(np.eye)


@record
class Linearisation:
    """The factors of the Jacobian F' at one point, where F is the `Residual`.

    Attributes:
        h_jacobian: h θ ∂f/∂y at the collocation points.
        homogeneous: How each segment's α follow each variable at its left node.
        condensed: The factors of the system for the z.
        conditions: ∂g/∂(y, p) at each boundary point.
        boundary_scaling: What each boundary condition was multiplied by.
        boundary_defect: The largest |g| then.
    """

    scales: Float[AnyArray, " variable"]
    h_jacobian: Float[AnyArray, "segment column row point"]
    condensation: Condensation
    homogeneous: Float[AnyArray, "segment variable component*degree"]
    condensed: AlmostBlockDiagonal
    conditions: Float[AnyArray, "boundary_point condition variable"]
    boundary_scaling: Float[AnyArray, " condition"]
    boundary_defect: Scalar
    coupling: Coupling
    scheme: Scheme = eqx.field(static=True)
    ordering: Ordering = eqx.field(static=True)

    @property
    def h_jacobian_sizes(self) -> Float[AnyArray, "segment column row"]:
        """|h θ ∂f/∂y| in the middle of each segment."""
        return self.scales.__array_namespace__().abs(self.h_jacobian[..., self.scheme.degree // 2])

    def drives(
        self, equations: CollocationEquations, unknowns: Unknowns
    ) -> Float[AnyArray, "component variable"]:
        """∫ |∂f_i/∂y_j| |y_j| dx / max |y_j|. A y_j that is zero counts as flat."""
        xp = unknowns.xp
        m = unknowns.components
        sizes = unknowns.sizes[:m, None, None]

        def of_block(block: Block) -> AnyArray:
            _, y, _ = equations.part(block).at_collocation_points(unknowns.part(block))
            profiles = xp.where(sizes > 0, abs(y) / divisor(sizes), 1).transpose(1, 0, 2)
            return (
                summed(abs(block.of(self.h_jacobian)) * profiles[:, :, None]) / self.scheme.degree
            )

        scaled = equations.blockwise(of_block, cost=m).sum(axis=0).T
        of_components = scaled * (self.scales[:m, None] / self.scales[:m])
        return xp.concatenate([of_components, self.coupling.rhs[:, m:]], axis=1)

    def solve(self, equations: CollocationEquations, residual: Residual) -> Unknowns:
        """-F'⁻¹ residual."""
        return self._solved(
            equations, partial(Block.of, array=residual.collocation, axis=1), residual.boundary
        )

    def correction(self, equations: CollocationEquations, unknowns: Unknowns) -> Unknowns:
        """The simplified Newton correction -F'⁻¹ F(unknowns), which needs no new factors."""

        def residual(block: Block) -> AnyArray:
            return equations.part(block).collocation_residual(unknowns.part(block))

        return self._solved(equations, residual, equations.boundary_residual(unknowns))

    def solve_transposed(self, equations: CollocationEquations, weights: Unknowns) -> Residual:
        """-F'⁻ᵀ weights: the steps of `solve` backwards, each transposed."""
        xp = weights.xp
        m, _, degree = weights.coefficients.shape
        is_value = is_nodal_value(degree)
        scaled = (weights.coefficients * self.scales[:m, None, None]).transpose(1, 0, 2)
        of_modes = xp.where(is_value, 0, scaled[:-1])

        def through_modes(block: Block) -> AnyArray:
            column = block.of(of_modes).reshape(block.size, -1, 1)
            return product(block.of(self.homogeneous), column)[..., 0]

        at_first_node = np.arange(len(scaled))[:, None] == 0
        of_constants = xp.where(at_first_node, weights.constants * self.scales[m:], 0)
        of_nodes = xp.concatenate([scaled[..., 0], of_constants], axis=1)
        of_nodes = of_nodes + xp.pad(equations.blockwise(through_modes), ((0, 1), (0, 0)))
        r, beta = self.condensed.solve_transposed(of_nodes)

        def through_condensation(block: Block) -> AnyArray:
            own = xp.where(is_value, block.of(r)[:, :m, None], block.of(of_modes))
            found = self._condensation_of(block).solve_transposed(own, self.scheme, self.ordering)
            return found / self.scales[:m, None]

        collocation = equations.blockwise(through_condensation, cost=16).transpose(1, 0, 2)
        return Residual(collocation, -self.boundary_scaling * beta)

    def _condensation_of(self, block: Block) -> Condensation:
        """Under JAX all but S⁻¹ is made again, which is quicker than storing it padded."""
        if block.whole:
            return self.condensation
        schur_inverse = block.of(self.condensation.schur_inverse)
        return Condensation.of(block.of(self.h_jacobian), self.scheme, self.ordering, schur_inverse)

    def _solved(
        self,
        equations: CollocationEquations,
        collocation_residual: Callable[[Block], Float[AnyArray, "component segment point"]],
        boundary_residual: Float[AnyArray, " condition"],
    ) -> Unknowns:
        def particular(block: Block) -> Float[AnyArray, "segment component degree"]:
            """The δα that would cancel the residual, were the variables at the nodes to stay."""
            residual = collocation_residual(block)
            r = residual.transpose(1, 0, 2) / self.scales[: len(residual), None]
            return self._condensation_of(block).solve(r[:, None], self.scheme, self.ordering)[:, 0]

        found = equations.blockwise(particular, cost=16)
        return self._back_substituted(found, boundary_residual, equations)

    def _back_substituted(
        self,
        particular: Float[AnyArray, "segment component degree"],
        boundary_residual: Float[AnyArray, " condition"],
        equations: CollocationEquations,
    ) -> Unknowns:
        """Solve for the z, and recover the modes."""
        xp = particular.__array_namespace__()
        capacity, m, degree = particular.shape
        r = with_constants(particular[..., 0], self.scales.size)
        beta = -self.boundary_scaling * boundary_residual
        z = self.condensed.solve(r[None], beta[None])[0]
        is_value = is_nodal_value(degree)
        units = self.scales[:m, None, None]

        def coefficients(block: Block) -> AnyArray:
            at_left = block.of(z[:-1])
            alphas = block.of(particular)
            followed = product(at_left[:, None], block.of(self.homogeneous))
            alphas = alphas + followed.reshape(alphas.shape)
            return xp.where(is_value, at_left[:, :m, None], alphas).transpose(1, 0, 2) * units

        last_node = is_value * z[-1, :m, None, None] * units
        found = blockwise(coefficients, equations.segments, capacity, 0, axis=1, last_row=last_node)
        return Unknowns(found, z[0, m:] * self.scales[m:])


def with_constants(
    rises: Float[AnyArray, "... component"], variables: int
) -> Float[AnyArray, "... variable"]:
    """A constant does not rise across a segment."""
    constants = variables - rises.shape[-1]
    if constants == 0:
        return rises
    xp = rises.__array_namespace__()
    return xp.concatenate([rises, xp.zeros((*rises.shape[:-1], constants))], axis=-1)


class _RhsSamples(NamedTuple):
    """What a stack of segments needs of f.

    Attributes:
        sides: The columns of h θ ∂f/∂(y, p), and then the residual: the r of `condensation`.
        jacobian_sizes: The largest |∂f/∂(y, p)| in each segment, unscaled.
    """

    sides: Float[AnyArray, "segment variable+1 component point"]
    jacobian_sizes: Float[AnyArray, "segment component variable"]


class _Condensed(NamedTuple):
    """A stack of segments after condensation."""

    h_jacobian: Float[AnyArray, "segment column row point"]
    condensation: Condensation
    homogeneous: Float[AnyArray, "segment variable component*degree"]
    particular: Float[AnyArray, "segment component degree"]
    jacobian_sizes: Float[AnyArray, "segment component variable"]


def _sample(
    equations: CollocationEquations, unknowns: Unknowns, scales: AnyArray, accurate: Flag
) -> _RhsSamples:
    m = unknowns.components
    x, y, stages = equations.at_collocation_points(unknowns)
    f, jacobian = equations.system.rhs_and_jacobian(x, y, unknowns.constants, scales, accurate)
    row_factors = ((equations.homotopy / scales[:m])[:, None] * equations.widths)[..., None]
    h_jacobian = jacobian * (row_factors[:, None] * scales[:, None, None])
    residual = row_factors * f - stages / scales[:m, None, None]
    sides = unknowns.xp.concatenate([h_jacobian, residual[:, None]], axis=1)
    return _RhsSamples(sides.transpose(2, 1, 0, 3), largest(jacobian).transpose(2, 0, 1))


def _condense(sampled: _RhsSamples, scheme: Scheme, ordering: Ordering) -> _Condensed:
    n, sides, m, _ = sampled.sides.shape
    h_jacobian = sampled.sides[:, :m]
    condensation = Condensation.of(h_jacobian, scheme, ordering)
    solved = condensation.solve(sampled.sides, scheme, ordering)
    homogeneous = solved[:, :-1].reshape(n, sides - 1, -1)
    return _Condensed(h_jacobian, condensation, homogeneous, solved[:, -1], sampled.jacobian_sizes)


def _condense_all(
    equations: CollocationEquations, unknowns: Unknowns, scales: AnyArray, accurate: Flag
) -> tuple[_Condensed, Ordering]:
    """The sparsity of ∂f/∂y is read from a traced f. Of any other, it is seen in the samples."""
    m = unknowns.components
    pattern = known_pattern(equations.system.rhs, m)
    whole = None
    if pattern is None:
        whole = _sample(equations, unknowns, scales, accurate)
        pattern = np.asarray(whole.jacobian_sizes[..., :m].any(axis=0))
    ordering = ordering_for(pattern)

    def of_block(block: Block) -> _Condensed:
        if whole is None:
            sampled = _sample(equations.part(block), unknowns.part(block), scales, accurate)
        else:
            sampled = block.of_each(whole)
        return _condense(sampled, equations.scheme, ordering)

    return equations.blockwise(of_block, cost=m * equations.scheme.degree), ordering


def linearise(
    equations: CollocationEquations,
    unknowns: Unknowns,
    scales: Float[AnyArray, " variable"],
    accurate: Flag = np.False_,
) -> tuple[Linearisation, Unknowns]:
    """The factors of F' at the unknowns, and the Newton step -F'⁻¹ F from there.

    `accurate` asks that a Jacobian by differences have all the digits that it can.
    """
    segments, ordering = _condense_all(equations, unknowns, scales, accurate)
    g, conditions = equations.boundary_residual_and_jacobian(unknowns, scales, accurate)
    jacobian_sizes = segments.jacobian_sizes.max(axis=0) * equations.homotopy[:, None]
    coupling = Coupling.of(equations.system, jacobian_sizes, conditions)

    rises = with_constants(segments.homogeneous[..., :: equations.scheme.degree], scales.size)
    transfers = table(unknowns.xp, _identity(scales.size)) + rises.mT
    boundary_scaling = 1 / divisor((coupling.conditions * scales).max(axis=1))
    conditions = conditions * (scales * boundary_scaling[:, None])
    linearisation = Linearisation(
        scales=scales,
        h_jacobian=segments.h_jacobian,
        condensation=segments.condensation,
        homogeneous=segments.homogeneous,
        condensed=almost_block_diagonal.factor(
            transfers, conditions, equations.boundary_nodes, equations.segments
        ),
        conditions=conditions,
        boundary_scaling=boundary_scaling,
        boundary_defect=abs(boundary_scaling * g).max(),
        coupling=coupling,
        scheme=equations.scheme,
        ordering=ordering,
    )
    return linearisation, linearisation._back_substituted(segments.particular, g, equations)
