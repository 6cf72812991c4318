"""One of two ranks of a Gloo all-reduce. Prints the median time in seconds.

usage: all_reduce.py RANK HOST:PORT BYTES ROUNDS
"""

import statistics
import sys
import time

import torch  # type: ignore[import-not-found]

WARM_UP_ROUNDS = 2


def main(rank: int, master: str, size: int, rounds: int) -> None:
    """Sums a tensor of ones with the other rank's, again and again."""
    torch.set_num_threads(1)
    group = torch.distributed
    group.init_process_group("gloo", f"tcp://{master}", rank=rank, world_size=2)
    tensor = torch.ones(size // 4)
    times: list[float] = []
    for _ in range(WARM_UP_ROUNDS + rounds):
        group.barrier()
        start = time.monotonic()
        group.all_reduce(tensor)
        times.append(time.monotonic() - start)
    group.barrier()
    if not tensor.eq(2.0 ** len(times)).all():
        sys.exit("the sum is wrong")
    print(statistics.median(times[WARM_UP_ROUNDS:]))
    group.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2], int(sys.argv[3]), int(sys.argv[4]))
