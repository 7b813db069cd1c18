"""The order in which a sequence reads its slices after each inversion. Imports no NumPy."""

from dataclasses import dataclass

from mcshore_bids.errors import ModelError

#: ``interleaved`` reads slices 0, 2, 4, … and then 1, 3, 5, …. Siemens starts with slice 1 where
#: the number of excitations is even.
SLICE_ORDERS = ("ascending", "descending", "interleaved", "interleaved-siemens")


@dataclass(frozen=True, kw_only=True)
class SliceScheme:
    """One inversion is followed by slices / multiband excitations, which make one volume.

    Attributes
    ----------
    multiband
        The slices that one excitation reads. They are evenly spaced through the stack.
    order
        One of `SLICE_ORDERS`, counted along the voxel axis.
    shift
        Each time the order changes, every slice is read this many excitations earlier, and those
        that were first become last. 0 for a scan that is not shuffled.
    shift_every
        The volumes between two changes of the order.
    """

    multiband: int = 1
    order: str = "interleaved"
    shift: int = 1
    shift_every: int = 1

    def count(self, slices: int) -> int:
        """Return the number of excitations that follow one inversion."""
        if self.multiband < 1 or slices % self.multiband:
            raise ModelError(
                f"a multiband factor of {self.multiband} does not divide {slices} slices"
            )
        return slices // self.multiband

    def excitations(self, volumes: int, slices: int) -> list[list[int]]:
        """Return which excitation, from 0, reads each slice of each volume.

        Examples
        --------
        >>> SliceScheme(multiband=2).excitations(2, 8)
        [[0, 2, 1, 3, 0, 2, 1, 3], [3, 1, 0, 2, 3, 1, 0, 2]]
        """
        count = self.count(slices)
        rising = list(range(count))
        first = int(self.order == "interleaved-siemens" and count % 2 == 0)
        interleaved = rising[first::2] + rising[1 - first :: 2]
        order = {"ascending": rising, "descending": rising[::-1]}.get(self.order, interleaved)
        ranks = [order.index(index % count) for index in range(slices)]
        shifts = (self.shift * (volume // self.shift_every) for volume in range(volumes))
        return [[(rank - shift) % count for rank in ranks] for shift in shifts]
