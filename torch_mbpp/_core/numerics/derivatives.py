"""Per-row derivatives by autograd. Rows never interact, so one pass serves all of them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor


@contextmanager
def recording_gradients() -> Iterator[None]:
    """Autograd on, also inside Lightning's validation and prediction loops."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def row_gradients(output: Tensor, inputs: Sequence[Tensor], create_graph: bool = False) -> Tensor:
    """``d output[row] / d input[row]`` for each input: ``(inputs, rows)``."""
    if not output.requires_grad:
        return torch.zeros_like(torch.stack(list(inputs)))
    gradients = torch.autograd.grad(
        output.sum(), inputs, retain_graph=True, create_graph=create_graph, allow_unused=True
    )
    zero = torch.zeros_like(inputs[0])
    return torch.stack([zero if gradient is None else gradient for gradient in gradients])


def row_jacobian(output: Tensor, inputs: Sequence[Tensor]) -> list[Tensor]:
    """``d output[row, :] / d input[row]`` for each input.

    A backward pass is linear in its seed, so differentiating it by the seed gives a column of the Jacobian.
    Unlike forward mode, this works for any operation that a user's kernel may call.
    """
    columns = sparse_row_jacobian(output, inputs)
    return [columns[place] if place in columns else torch.zeros_like(output) for place in range(len(inputs))]


def sparse_row_jacobian(output: Tensor, inputs: Sequence[Tensor]) -> dict[int, Tensor]:
    """By their positions, and only for the inputs that ``output`` depends on."""
    if not output.requires_grad or not inputs:
        return {}
    seed = torch.zeros_like(output, requires_grad=True)
    # A seed that is passed as an argument makes torch import SymPy, which takes longer than a small fit.
    pulled = torch.autograd.grad((output * seed).sum(), inputs, create_graph=True, allow_unused=True)
    return {
        place: torch.autograd.grad(part.sum(), seed, retain_graph=True, materialize_grads=True)[0]
        for place, part in enumerate(pulled)
        if part is not None and part.requires_grad
    }


def second_order(output: Tensor, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """The value ``(rows,)``, gradient ``(inputs, rows)`` and Hessian ``(inputs, inputs, rows)``, detached."""
    gradient = row_gradients(output, inputs, create_graph=True)
    return output.detach(), gradient.detach(), torch.stack([row_gradients(part, inputs) for part in gradient])
