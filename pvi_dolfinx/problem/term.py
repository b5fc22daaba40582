"""The interface of a term of the equation, for the package's own terms and for users' terms."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import copy
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from pvi_dolfinx.exceptions import InputError, unknown
from pvi_dolfinx.problem.data.field import Field, Kind
from pvi_dolfinx.problem.formulas.expression import Node
from pvi_dolfinx.support.arrays import Array

Operand = Literal["u", "grad_u", "u_t"]
OPERANDS: tuple[Operand, ...] = ("u", "grad_u", "u_t")


class PointValues(NamedTuple):
    """The values that a term's integrand may depend on, at n points in d dimensions.

    Attributes:
        data: The values of each of the term's data, by name. A scalar has shape (n,), a vector
            (n, d), and a tensor (n, d, d), or (n,) if it is a multiple of the identity.
        u: The unknown, of shape (n,).
        grad_u: Its gradient, of shape (n, d).
        u_t: Its time derivative, of shape (n,). It is zero in a steady problem.
    """

    data: Mapping[str, Array]
    u: Array
    grad_u: Array
    u_t: Array

    @classmethod
    def at_rest(cls, data: Mapping[str, Array], count: int, dim: int) -> PointValues:
        """Return the values for u = 0 at `count` points."""
        zeros = np.broadcast_to(0.0, (count, dim))
        return cls(data, zeros[:, 0], zeros, zeros[:, 0])


class Integrand(NamedTuple):
    """The factors q₀ and q₁ of ∫ q₀ v + q₁·∇v at n points, or their derivatives.

    A derivative in `grad_u` has one more axis of length d, the last. As a shorthand, the derivative
    of the flux may then have shape (n,), which stands for a multiple of the identity.

    Attributes:
        value: q₀, of shape (n,), or None if the term has no such part.
        flux: q₁, of shape (n, d), or None if the term has no such part.
    """

    value: Any = None
    flux: Any = None


class Term(ABC):
    """A term ∫ q₀ v + q₁·∇v on the left-hand side of the equation, for any method.

    A subclass gives q₀ and q₁ at points, and their derivatives with the data held fixed. The data
    may depend on u and its gradient, and the package then adds the chain rule through them. For
    that, the integrand must be linear in each such datum, as r u is in r.

    The class attributes tell the package what it may assume. Each default is the cautious answer.

    Args:
        where: A tag or a condition that names boundary faces to integrate over. By default the
            term is integrated over the cells.
        **data: The term's data by name. Each may be any datum, such as a formula.

    Attributes:
        name: What messages call the term, such as "a reaction".
        operands: Those of "u", "grad_u" and "u_t" that `integrand` reads.
        kinds: The kind of each datum that is not a plain scalar: "vector", "tensor" or
            "non-negative".
        is_affine: Whether the integrand is affine in its operands. Its matrix is then assembled
            only when its data change.
        is_symmetric: Whether that matrix is symmetric.
        covered_by_error_bound: Whether the guaranteed bound on the error accounts for the term.
            It does so only for terms of the package.

    Example:
        >>> class Cubic(pvi.Term):
        ...     operands = ("u",)
        ...     def integrand(self, at):
        ...         return pvi.Integrand(at.data["k"] * at.u**3)
        ...     def derivative(self, at, wrt):
        ...         return pvi.Integrand(3 * at.data["k"] * at.u**2)
        >>> problem = pvi.ObstacleProblem(source=1, terms=[Cubic(k="1 + x")])  # doctest: +SKIP
    """

    name: ClassVar[str] = "a term of your own"
    operands: ClassVar[tuple[Operand, ...]] = ("u", "grad_u")
    kinds: ClassVar[Mapping[str, Kind]] = {}
    is_affine: ClassVar[bool] = False
    is_symmetric: ClassVar[bool] = False
    covered_by_error_bound: ClassVar[bool] = False

    where: Any = None
    data: Mapping[str, Any] = {}

    def __init__(self, where: Any = None, **data: Any) -> None:
        self.where = where
        self.data = data

    @abstractmethod
    def integrand(self, at: PointValues) -> Integrand:
        """Return q₀ and q₁."""

    def derivative(self, at: PointValues, wrt: Operand) -> Integrand:
        """Return the derivatives of q₀ and q₁ in one of the `operands`, for fixed data."""
        raise InputError(
            f"{type(self).__name__}: its integrand reads {wrt}, so it needs a method `derivative`. "
            "Add one, or set `operands = ()` if the integrand reads only its data."
        )

    def parsed(self, label: str, names: Mapping[str, Node]) -> Self:
        """Return a copy whose data are Fields, with the names that a problem's formulas may use."""
        for operand in set(self.operands) - set(OPERANDS):
            raise unknown("operand", operand, OPERANDS)
        result = copy(self)
        result.data = {
            key: Field(f"{label}.{key}", value, self.kinds.get(key, "scalar"), names, True)
            for key, value in self.data.items()
        }
        return result
