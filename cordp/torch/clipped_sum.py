"""Clips rows' gradients and adds them as integers, on the model's device."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from cordp_client.sampling import Batch
from cordp_common.masking.rows import ROW_RADIUS, ROW_UNITS, RowTotal

# Not every device has float64, so a norm is a tree of float32 norms of `_BLOCK` values. Each level
# errs by under 2⁻¹⁷ in any order of adding, and five levels reach 2³² values.
_BLOCK = 250
_RADIUS = ROW_RADIUS * (1 - 2**-14)
_UNDERFLOW = 1e-13  # above the norm of 2³² values whose squares are too small for a float32
_SHRINK = 2.0**-81  # brings the largest float32's square, times 2³², into range
_CPU_VALUES, _DEVICE_VALUES = 2**17, 2**24  # worked on at a time; the first stays in cache

Parts = Sequence[Tensor | None]
"""For each trained parameter, its gradients with rows along the first axis. None is zero."""


class ClippedSum:
    """One step's sum, to which each row adds an integer vector of norm at most ROW_RADIUS."""

    def __init__(self, parameters: Iterable[Tensor], clip: float) -> None:
        self._levels = [p.new_zeros(p.numel(), dtype=torch.int64) for p in parameters]
        self._clip = clip

    @torch.no_grad()
    def add(self, parts: Parts, rows: Sequence[int] | None = None) -> list[int]:
        """Adds these rows, or all. Returns those that it left out because they are not finite."""
        pairs = [
            (levels, part.reshape(len(part), len(levels)))
            for levels, part in zip(self._levels, parts, strict=True)
            if part is not None and part.numel()
        ]
        if not pairs:
            return []
        norms = _norms([flat for _, flat in pairs])
        is_finite = norms.isfinite().tolist()
        rows = range(len(norms)) if rows is None else rows
        scales = (_RADIUS / (norms + _UNDERFLOW)).clamp(max=min(ROW_UNITS / self._clip, 1e30))
        if usual := [row for row in rows if is_finite[row]]:
            _add(pairs, scales, usual)
        return [row for row in rows if not is_finite[row] and not _add_huge(pairs, row)]

    def total(self, batch: Batch) -> RowTotal:
        """The sum of `batch`'s rows. Nothing else leaves the device."""
        return batch.spend(torch.cat([levels.cpu() for levels in self._levels]).numpy())


def _add(pairs: list[tuple[Tensor, Tensor]], scales: Tensor, rows: list[int]) -> None:
    """Becoming an integer rounds a value toward zero, which cannot lengthen a row."""
    for levels, flat in pairs:
        is_whole = len(rows) == len(flat)
        chosen = slice(None) if is_whole else torch.tensor(rows, device=flat.device)
        factors = scales.to(flat.device)[chosen, None]
        width = _width(flat, len(rows))
        for into, values in zip(
            torch.split(levels, width), torch.split(flat, width, 1), strict=True
        ):
            taken = values if isinstance(chosen, slice) else values.index_select(0, chosen)
            whole = (taken * factors).to(torch.int64)
            into += whole[0] if len(rows) == 1 else whole.sum(dim=0)


def _add_huge(pairs: list[tuple[Tensor, Tensor]], row: int) -> bool:
    """Adds a row whose squares overflow. False if even its values do."""
    shrunk = [(levels, _widened(flat[row : row + 1]) * _SHRINK) for levels, flat in pairs]
    norm = _norms([flat for _, flat in shrunk])
    if is_finite := bool(norm.isfinite()):
        _add(shrunk, _RADIUS / (norm + _UNDERFLOW), [0])
    return is_finite


def _norms(flats: list[Tensor]) -> Tensor:
    """Each row's norm over all of `flats`."""
    blocks = [
        _block_norms(_widened(values)).to(flats[0].device)
        for flat in flats
        for values in torch.split(flat, _width(flat, len(flat)), 1)
    ]
    norms = torch.cat(blocks, dim=1)
    while norms.shape[1] > 1:
        norms = _block_norms(norms)
    return norms[:, 0]


def _block_norms(values: Tensor) -> Tensor:
    if values.shape[1] > _BLOCK and (short := -values.shape[1] % _BLOCK):
        values = torch.nn.functional.pad(values, (0, short))
    blocks = torch.unflatten(values, 1, (-1, min(_BLOCK, values.shape[1])))
    return torch.linalg.vector_norm(blocks, dim=2)  # type: ignore[no-any-return]


def _width(flat: Tensor, rows: int) -> int:
    """How many columns to work on at a time: a whole number of blocks."""
    values = _CPU_VALUES if flat.device.type == "cpu" else _DEVICE_VALUES
    return max(1, values // (rows * _BLOCK)) * _BLOCK


def _widened(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float32))
